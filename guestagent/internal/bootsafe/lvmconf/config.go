// Package lvmconf reads and edits the files that tell LVM which disks to look
// at: its config, with the filters in it, and its devices file. Each edit keeps
// every other byte, and an edit of its own result changes nothing.
package lvmconf

import (
	"fmt"
	"slices"
	"strings"
)

// Files are LVM's config files. A setting in a later one wins.
var Files = []string{"/etc/lvm/lvm.conf", "/etc/lvm/lvmlocal.conf"}

// A Config is one file in the syntax of lvm.conf.
type Config struct {
	text     string
	settings []setting
	sections []section
}

// A setting has one value, or an array of them.
type setting struct {
	path   string // As "devices/filter".
	values []token
	array  bool
}

type section struct {
	path string
	body int // Where its contents start.
}

type token struct {
	text       string // Without quotes and escapes.
	start, end int
	punctuated bool // It is one of {}[]=, and not a word or a string.
}

func (t token) is(mark string) bool { return t.punctuated && t.text == mark }

const punctuation, space = "{}[]=,", " \t\n\v\f\r"

func tokenize(text string) []token {
	var tokens []token
	for i := 0; i < len(text); {
		t, c := token{start: i}, text[i]
		switch {
		case strings.IndexByte(space, c) >= 0:
			i++
			continue
		case c == '#':
			comment, _, _ := strings.Cut(text[i:], "\n")
			i += len(comment)
			continue
		case strings.IndexByte(punctuation, c) >= 0:
			t.text, t.punctuated = string(c), true
			i++
		case c == '"', c == '\'':
			t.text, i = quoted(text, i)
		default:
			for i < len(text) && strings.IndexByte(space+punctuation+"#", text[i]) < 0 {
				i++
			}
			t.text = text[t.start:i]
		}
		t.end = i
		tokens = append(tokens, t)
	}
	return tokens
}

// quoted reads the string that starts at i, and returns where it ends.
func quoted(text string, i int) (string, int) {
	var value []byte
	quote := text[i]
	for i++; i < len(text) && text[i] != quote; i++ {
		if quote == '"' && (strings.HasPrefix(text[i:], `\"`) || strings.HasPrefix(text[i:], `\\`)) {
			i++
		}
		value = append(value, text[i])
	}
	return string(value), min(i+1, len(text))
}

// Parse reads a config. What it refuses, LVM would too.
func Parse(text string) (Config, error) {
	c := Config{text: text}
	var open []string
	for rest := tokenize(text); len(rest) > 0; {
		first := rest[0]
		path := strings.Join(append(slices.Clip(open), first.text), "/")
		switch {
		case first.is("}") && len(open) > 0:
			open, rest = open[:len(open)-1], rest[1:]
			continue
		case first.punctuated, len(rest) < 3:
		case rest[1].is("{"):
			c.sections = append(c.sections, section{path, rest[1].end})
			open, rest = append(open, first.text), rest[2:]
			continue
		case rest[1].is("="):
			if s, after, ok := parseValue(rest[2:]); ok {
				s.path, rest = path, after
				c.settings = append(c.settings, s)
				continue
			}
		}
		return Config{}, fmt.Errorf("line %d: %.40q starts no setting or section", 1+strings.Count(text[:first.start], "\n"), first.text)
	}
	if len(open) > 0 {
		return Config{}, fmt.Errorf("the section %.40q is not closed", open[0])
	}
	return c, nil
}

func parseValue(tokens []token) (s setting, rest []token, ok bool) {
	if !tokens[0].is("[") {
		return setting{values: tokens[:1]}, tokens[1:], !tokens[0].punctuated
	}
	s.array = true
	for i, t := range tokens[1:] {
		switch {
		case t.is("]"):
			return s, tokens[i+2:], true
		case !t.punctuated:
			s.values = append(s.values, t)
		case !t.is(","):
			return s, nil, false
		}
	}
	return s, nil, false
}

// lookup finds the setting that counts: the last, if it is given twice.
func (c Config) lookup(path string) (setting, bool) {
	for _, s := range slices.Backward(c.settings) {
		if s.path == path {
			return s, true
		}
	}
	return setting{}, false
}

// Values returns a setting's value, or those of an array. The path is as
// "devices/filter".
func (c Config) Values(path string) []string {
	s, _ := c.lookup(path)
	var values []string
	for _, t := range s.values {
		values = append(values, t.text)
	}
	return values
}

func quote(value string) string {
	return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value) + `"`
}

// Prepend returns the text with value at the front of a setting that has values.
func (c Config) Prepend(path, value string) string {
	s, _ := c.lookup(path)
	if len(s.values) == 0 || s.values[0].text == value {
		return c.text
	}
	first := s.values[0]
	both := quote(value) + ", " + c.text[first.start:first.end]
	if !s.array {
		both = "[ " + both + " ]"
	}
	return c.text[:first.start] + both + c.text[first.end:]
}

// Set returns the text with one string for a key of a top-level section.
func (c Config) Set(sectionName, key, value string) string {
	if s, _ := c.lookup(sectionName + "/" + key); len(s.values) > 0 {
		if old := s.values[0]; old.text != value {
			return c.text[:old.start] + quote(value) + c.text[old.end:]
		}
		return c.text
	}
	line := "\t" + key + " = " + quote(value) + " # Added by vmprep.\n"
	i := slices.IndexFunc(c.sections, func(s section) bool { return s.path == sectionName })
	if i < 0 {
		return c.text + "\n" + sectionName + " {\n" + line + "}\n"
	}
	at := c.sections[i].body
	if rest, _, ended := strings.Cut(c.text[at:], "\n"); ended && len(tokenize(rest)) == 0 {
		at += len(rest) + 1
	} else {
		line = "\n" + line
	}
	return c.text[:at] + line + c.text[at:]
}
