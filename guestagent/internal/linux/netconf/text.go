package netconf

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
)

// A setting is one assignment in a file.
type setting struct {
	section, key, value string
	file                string
	line                int
}

// settings are in the order that they were read.
type settings []setting

// last returns the assignment that counts, which is zero if there is none.
func (s settings) last(section string, keys ...string) setting {
	for _, one := range slices.Backward(s) {
		if one.section == section && slices.Contains(keys, one.key) {
			return one
		}
	}
	return setting{}
}

func (s settings) get(section string, keys ...string) string { return s.last(section, keys...).value }

// list returns every assignment to key since the last empty one, which is how
// systemd resets a list.
func (s settings) list(section, key string) settings {
	var found settings
	for _, one := range s {
		switch {
		case one.section != section || one.key != key:
		case one.value == "":
			found = nil
		default:
			found = append(found, one)
		}
	}
	return found
}

func (s setting) mac() []RecordedMAC { return recordMAC(s.file, s.line, s.value) }

var (
	errNotText = errors.New("it is not plain text")
	// errNotKeyfile is for a file that NetworkManager passes over as well.
	errNotKeyfile = errors.New("it is not a keyfile")
)

// isText rules out a damaged file, and one whose lines end in CR alone, which
// would read as one long line.
func isText(data []byte) bool {
	return !slices.Contains(data, 0) && (slices.Contains(data, '\n') || !slices.Contains(data, '\r'))
}

// logicalLines yields each line that is not blank or a comment, trimmed, with
// the number that it starts on. If continues is set, a backslash joins lines.
func logicalLines(data []byte, comments string, continues bool) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		first, joined := 0, ""
		// The empty line at the end finishes a last line that has a backslash.
		for i, line := range strings.Split(strings.TrimPrefix(string(data), "\ufeff")+"\n", "\n") {
			if line = strings.TrimSpace(line); line != "" && strings.ContainsAny(line[:1], comments) {
				continue
			}
			if joined == "" {
				first = i + 1
			}
			if start, ok := strings.CutSuffix(line, `\`); ok && continues {
				joined += start + " "
				continue
			}
			if line, joined = strings.TrimSpace(joined+line), ""; line != "" && !yield(first, line) {
				return
			}
		}
	}
}

// A dialect is one of the two kinds of file with [sections].
type dialect int

const (
	// glib refuses a file that has a line which it does not understand.
	glib dialect = iota
	// systemd passes over such a line, and lets a backslash continue one.
	systemd
)

func parseINI(file string, data []byte, d dialect) (settings, error) {
	if !isText(data) {
		return nil, errNotText
	}
	var all settings
	var section string
	for n, line := range logicalLines(data, "#;", d == systemd) {
		key, value, assigns := strings.Cut(line, "=")
		switch {
		case line[0] == '[' && line[len(line)-1] == ']':
			section = line[1 : len(line)-1]
		case line[0] == '[', d == glib && (!assigns || section == ""):
			return nil, fmt.Errorf("line %d is neither a section nor a setting in one", n)
		case assigns:
			all = append(all, setting{section, strings.TrimSpace(key), strings.TrimSpace(value), file, n})
		}
	}
	return all, nil
}
