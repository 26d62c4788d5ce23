package bootconf

import (
	"os"
	"slices"
	"strings"
)

// variables are those of a GRUB 2 script. The script is not run: both arms of a
// condition are followed, and the later assignment wins.
type variables map[string]string

// assignment splits the words of a line such as `set a="b c"`.
func assignment(words []string) (name, value string, ok bool) {
	if len(words) > 1 && words[0] == "set" {
		words = words[1:]
	}
	name, value, ok = strings.Cut(strings.Join(words, " "), "=")
	return name, strings.Trim(value, `"'`), ok && name != "" && !strings.ContainsAny(name, " [$")
}

// expand leaves a variable that is unknown as it is.
func (v variables) expand(text string) string {
	return os.Expand(text, func(name string) string {
		if value, ok := v[name]; ok {
			return value
		}
		return "$" + name
	})
}

// load reads an environment block.
func (v variables) load(block []byte) {
	for line := range strings.Lines(string(block)) {
		if name, value, ok := strings.Cut(strings.TrimRight(line, "\r\n"), "="); ok && !strings.HasPrefix(name, "#") {
			v[name] = value
		}
	}
}

// An EnvLoader returns the environment block at a path that a menu gives to
// load_env, or for "" the default block.
type EnvLoader func(file string) []byte

// run follows a line of the script, if it sets variables.
func (v variables) run(line string, load EnvLoader) {
	code, _ := cutComment(line)
	words := strings.Fields(code)
	if len(words) > 0 && words[0] == "load_env" {
		file := ""
		if i := slices.IndexFunc(words, func(w string) bool { return w == "-f" || w == "--file" }); i >= 0 && i+1 < len(words) {
			file = words[i+1]
		} else if len(words) > 1 && strings.HasPrefix(words[1], "--file=") {
			file = strings.TrimPrefix(words[1], "--file=")
		}
		v.load(load(strings.Join(splitPaths(v.expand(file)), "")))
	} else if name, value, ok := assignment(words); ok && name != "root" { // That one is GRUB's own drive.
		v[name] = v.expand(value)
	}
}

// editDeviceVariable rewrites a line that sets a variable to a device, if script
// gives that variable to the kernel as its root or resume device.
func editDeviceVariable(line, script string, storage Storage) (string, error) {
	code, _ := cutComment(line)
	name, device, ok := assignment(strings.Fields(code))
	if !ok || !storage.unstable(device) {
		return line, nil
	}
	for _, arg := range []string{"root=", "resume="} {
		if strings.Contains(script, arg+"$"+name) || strings.Contains(script, arg+"${"+name+"}") {
			tag, err := storage.tagFor(arg, device)
			return strings.Replace(line, device, tag, 1), err
		}
	}
	return line, nil
}
