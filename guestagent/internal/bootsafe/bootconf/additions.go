package bootconf

import (
	"fmt"
	"slices"
	"strings"
)

// InitramfsToolsModules adds to /etc/initramfs-tools/modules those modules
// that it does not list.
func InitramfsToolsModules(data []byte, modules []string) []byte {
	var listed []string
	for line := range strings.Lines(string(data)) {
		listed = append(listed, strings.ReplaceAll(word.FindString(line), "-", "_"))
	}
	missing := slices.DeleteFunc(slices.Clone(modules), func(m string) bool { return slices.Contains(listed, m) })
	return appendLines(data, "# Added by vmprep, to boot on virtio devices.", missing)
}

// DracutDrivers adds modules to a dracut configuration file.
func DracutDrivers(data []byte, modules []string) []byte {
	var lines []string
	for _, m := range modules {
		lines = append(lines, fmt.Sprintf(`add_drivers+=" %s "`, m))
	}
	return appendLines(data, "# Added by vmprep, to boot on virtio devices.", lines)
}

// MkinitfsModules adds modules to the list of a feature of Alpine's mkinitfs.
func MkinitfsModules(data []byte, modules []string) []byte {
	var lines []string
	for _, m := range modules {
		lines = append(lines, "kernel/drivers/*/"+m+".ko*")
	}
	return appendLines(data, "# Added by vmprep, to boot on virtio devices.", lines)
}

// MkinitfsFeature turns that feature on in mkinitfs.conf, if it has any modules.
func MkinitfsFeature(data []byte, modules []string) []byte {
	if len(modules) == 0 {
		return data
	}
	return appendLines(data, "# Added by vmprep, to boot on virtio devices.", []string{`features="$features vmprep"`})
}

// Variable returns the value that a file of shell variables last gives to name.
func Variable(data []byte, name string) (value string, set bool) {
	for line := range strings.Lines(string(data)) {
		code, _ := cutComment(line)
		if n, v, ok := assignment(strings.Fields(code)); ok && n == name {
			value, set = v, true
		}
	}
	return value, set
}

// appendLines adds those of lines that data lacks, under a heading.
func appendLines(data []byte, heading string, lines []string) []byte {
	present := map[string]bool{}
	for line := range strings.Lines(string(data)) {
		code, _ := cutComment(line)
		present[strings.TrimSpace(line)], present[strings.TrimSpace(code)] = true, true
	}
	lines = slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return present[line] })
	if len(lines) == 0 {
		return data
	}
	if !present[heading] {
		lines = slices.Insert(lines, 0, heading)
	}
	text := string(data)
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	return []byte(text + strings.Join(lines, "\n") + "\n")
}
