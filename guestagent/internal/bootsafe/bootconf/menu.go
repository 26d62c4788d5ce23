package bootconf

import (
	"bytes"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// The menus of GRUB 2, GRUB legacy and extlinux, and Boot Loader Specification
// entries, are alike enough for one reader: each line starts with a keyword,
// and none gives another's keyword a different meaning.
var (
	entryKeywords  = []string{"menuentry", "title", "label"}
	initrdKeywords = []string{"initrd", "initrd16", "initrdefi"}
	// Under Xen the kernel and its initramfs are both modules.
	argsKeywords = []string{"linux", "linux16", "linuxefi", "kernel", "append", "options", "module", "module2"}

	argsVariable = lazyregexp.New(`(?i)^\s*(set\s+)?\w*(opts|options|args|cmdline|params)\w*=`)
	// Debian's update-grub builds a legacy menu from comments like these.
	magicComment = lazyregexp.New(`^# (kopt\w*|defoptions|altoptions|xenkopt)=`)
	// startsLinux tells an entry from those for memory tests and the like.
	startsLinux = lazyregexp.New(`(^|[\s"'])root=|vmlinu[xz]`)
)

// An Entry is one way that a bootloader can start Linux.
type Entry struct {
	Args string
	// Initrds are paths as the bootloader sees them.
	Initrds []string
}

// Bare reports whether the kernel has to find the root with no initramfs.
func (e Entry) Bare() bool { return len(e.Initrds) == 0 && startsLinux.MatchString(e.Args) }

// MenuEntries reads a menu of GRUB 2, GRUB legacy or extlinux, with GRUB 2's
// variables filled in.
func MenuEntries(data []byte, load EnvLoader) []Entry { return entries(data, false, load) }

// BLSEntries reads a Boot Loader Specification file, which is one entry. Red Hat's
// GRUB fills in variables from its default environment block.
func BLSEntries(data []byte, load EnvLoader) []Entry {
	return entries(append([]byte("load_env\n"), bytes.TrimPrefix(data, []byte(byteOrderMark))...), true, load)
}

// Menu edits a menu or a Boot Loader Specification entry. The result does not
// suit a bare entry: only an initramfs can find a filesystem by its UUID.
func Menu(data []byte, storage Storage) ([]byte, error) {
	var s scanner
	script := string(data)
	return editLines(data, func(line string) (string, error) {
		keyword, _ := s.scan(line)
		switch {
		case magicComment.MatchString(line):
			edited, err := editArgs(line[1:], storage)
			return "#" + edited, err
		case slices.Contains(argsKeywords, keyword), keyword == variable:
			return editArgs(line, storage)
		}
		return editDeviceVariable(line, script, storage)
	})
}

// entries lists a file's entries. If single, the whole file is one.
func entries(data []byte, single bool, load EnvLoader) []Entry {
	// The first gathers what comes before any entry's heading.
	list := []Entry{{}}
	var s scanner
	known := variables{}
	for line := range strings.Lines(strings.TrimPrefix(string(data), byteOrderMark)) {
		known.run(line, load)
		keyword, words := s.scan(line)
		words = strings.Fields(known.expand(strings.Join(words, " ")))
		e := &list[len(list)-1]
		switch {
		case slices.Contains(entryKeywords, keyword) && !single:
			list = append(list, Entry{})
		case slices.Contains(initrdKeywords, keyword):
			e.Initrds = append(e.Initrds, splitPaths(strings.Join(words, ","))...)
		case strings.HasPrefix(keyword, "module") && strings.Contains(strings.Join(words, " "), "/init"):
			e.Initrds = append(e.Initrds, splitPaths(words[len(words)-1])...)
		case slices.Contains(argsKeywords, keyword):
			e.Args += " " + strings.Join(words, " ")
			for _, w := range words {
				if paths, ok := strings.CutPrefix(w, "initrd="); ok {
					e.Initrds = append(e.Initrds, splitPaths(paths)...)
				}
			}
		}
	}
	if len(list) > 1 && len(list[0].Initrds) == 0 {
		list = list[1:] // Only defaults for the entries.
	}
	return slices.DeleteFunc(list, func(e Entry) bool { return e.Args == "" })
}

var grubDevice = lazyregexp.New(`\([^)]*\)`)

func splitPaths(list string) []string {
	list = strings.NewReplacer(`"`, "", "'", "").Replace(grubDevice.ReplaceAllString(list, ""))
	return strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
}

// variable is the keyword that a scanner gives to a line that sets a variable
// to kernel arguments.
const variable = "="

// A scanner splits a menu's lines, in order.
type scanner struct {
	continued string // The keyword of a line that ended in a backslash.
}

func (s *scanner) scan(line string) (keyword string, words []string) {
	code, _ := cutComment(line)
	code, continues := strings.CutSuffix(strings.TrimSpace(code), `\`)
	words = strings.Fields(code)
	switch {
	case s.continued != "":
		keyword = s.continued
	case argsVariable.MatchString(code):
		keyword = variable
	case len(words) > 0:
		// KIWI's menus say $linux and $initrd, which they set to suit the firmware.
		keyword, words = strings.ToLower(strings.Trim(words[0], "${}")), words[1:]
	}
	if s.continued = ""; continues {
		s.continued = keyword
	}
	return keyword, words
}
