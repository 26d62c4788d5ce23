package netconf

import (
	"fmt"
	"os"
	"strings"
)

// parseShellVars reads a file of shell assignments. Other lines are passed over.
func parseShellVars(file string, data []byte) (settings, error) {
	if !isText(data) {
		return nil, errNotText
	}
	var vars settings
	text := strings.ReplaceAll(strings.TrimPrefix(string(data), "\ufeff"), "\r\n", "\n")
	for rest := text; ; {
		if rest = strings.TrimLeft(rest, " \t\n;"); rest == "" {
			return vars, nil
		}
		rest = strings.TrimPrefix(rest, "export ")
		key, after, assigns := strings.Cut(rest, "=")
		if !assigns || strings.ContainsAny(key, " \t\n#") {
			_, rest, _ = strings.Cut(rest, "\n")
			continue
		}
		line := 1 + strings.Count(text[:len(text)-len(rest)], "\n")
		value, after, closed := shellWord(after)
		if !closed {
			return nil, fmt.Errorf("the quote on line %d is never closed", line)
		}
		value = os.Expand(value, func(name string) string { return vars.get("", name) })
		vars, rest = append(vars, setting{key: key, value: strings.TrimSpace(value), file: file, line: line}), after
	}
}

// shellWord takes one word from the start of text, and removes its quotes.
func shellWord(text string) (word, rest string, closed bool) {
	var b strings.Builder
	var quote byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quote != '\'' && i+1 < len(text):
			if i++; text[i] != '\n' {
				b.WriteByte(text[i])
			}
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
		case quote == 0 && strings.IndexByte(" \t\n;", c) >= 0:
			return b.String(), text[i:], true
		default:
			b.WriteByte(c)
		}
	}
	return b.String(), "", quote == 0
}

// numbered returns the variables whose names start with prefix, as IPADDR and
// IPADDR1, each with what follows the prefix as its key.
func (s settings) numbered(prefix string) settings {
	var found settings
	for _, v := range s {
		if suffix, ok := strings.CutPrefix(v.key, prefix); ok && v.value != "" && s.last("", v.key) == v {
			v.key = suffix
			found = append(found, v)
		}
	}
	return found
}

// isBackup reports whether a name is one that Red Hat's and SUSE's scripts pass over.
func isBackup(name string) bool {
	for suffix := range strings.FieldsSeq("~ .bak .old .orig .rej .rpmnew .rpmorig .rpmsave .augnew .augtmp .swp .scpmbackup") {
		if strings.HasSuffix(name, suffix) {
			return true
		}
	}
	return false
}
