//go:build linux

package packages

import (
	"maps"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/catalogue"
)

// recordedFolder returns where a tarball's installer put the uninstaller, or "".
func recordedFolder(r catalogue.InstallRecord, text string) string {
	if r.Format == catalogue.RecordShell {
		return shellValue(text, r.Folder)
	}
	return answers(text)[r.Folder]
}

// answers reads a record as VMware's scripts do. It is a log, in which a later
// line overrides an earlier one, and a value runs to the end of its line.
func answers(text string) map[string]string {
	all := make(map[string]string)
	for line := range strings.SplitSeq(text, "\n") {
		verb, rest, _ := strings.Cut(line, " ")
		switch key, value, _ := strings.Cut(rest, " "); {
		case key == "":
		case verb == "answer":
			all[key] = value
		case verb == "remove_answer":
			delete(all, key)
		}
	}
	return all
}

// cancelAnswers withdraws answers in the log's own way, by adding to it.
func cancelAnswers(r catalogue.InstallRecord, text string) string {
	for _, key := range slices.Sorted(maps.Keys(answers(text))) {
		if r.Cancels(key) {
			text = appendLine(text, "remove_answer "+key)
		}
	}
	return text
}

func appendLine(text, line string) string {
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	return text + line + "\n"
}

// shellValue returns the last value that a file of assignments gives to key.
func shellValue(text, key string) string {
	var last string
	for line := range strings.Lines(text) {
		value, ok := strings.CutPrefix(strings.TrimPrefix(strings.TrimSpace(line), "export "), key+"=")
		switch {
		case !ok:
		case strings.HasPrefix(value, `'`), strings.HasPrefix(value, `"`):
			last, _, _ = strings.Cut(value[1:], value[:1])
		default:
			last = value[:strings.IndexAny(value+" ", " \t;")]
		}
	}
	return last
}
