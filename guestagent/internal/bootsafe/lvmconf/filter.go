package lvmconf

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// FilterSettings are the paths of the filters. A device must pass both.
var FilterSettings = []string{"devices/filter", "devices/global_filter"}

// A Filter decides by a device's names whether LVM looks at it.
type Filter []Pattern

// A Pattern accepts or rejects the names that it matches.
type Pattern struct {
	accept bool
	text   string
	re     *regexp.Regexp
}

// String returns the pattern as it is written.
func (p Pattern) String() string { return p.text }

// FilterOf returns the filter at path once LVM has merged configs, which are in
// the order of [Files].
func FilterOf(path string, configs ...Config) (Filter, error) {
	var f Filter
	for _, c := range slices.Backward(configs) {
		for _, value := range c.Values(path) {
			p, err := parsePattern(value)
			if err != nil {
				return nil, err
			}
			f = append(f, p)
		}
		// LVM joins the files' lists only for this one.
		if len(f) > 0 && path != "devices/filter" {
			break
		}
	}
	return f, nil
}

// parsePattern reads a or r, and then a regular expression between two of any
// character, or between brackets.
func parsePattern(value string) (Pattern, error) {
	bad := fmt.Errorf("%.60q is not a pattern of a filter", value)
	if len(value) < 3 || value[0] != 'a' && value[0] != 'r' {
		return Pattern{}, bad
	}
	text, closed := strings.CutSuffix(value[2:], strings.NewReplacer("(", ")", "[", "]", "{", "}").Replace(value[1:2]))
	re, err := regexp.Compile(translate(text))
	if !closed || err != nil {
		return Pattern{}, bad
	}
	return Pattern{value[0] == 'a', value, re}, nil
}

// translate turns LVM's dialect into Go's. It has no counts in braces and no
// named classes, and a backslash makes any character plain.
func translate(text string) string {
	var out strings.Builder
	inSet := false
	for i := 0; i < len(text); i++ {
		c := text[i]
		switch {
		case c == '\\' && i+1 < len(text):
			i++
			fmt.Fprintf(&out, `\x%02x`, text[i])
		case c == '{', c == '}', c == '[' && inSet:
			out.WriteString(`\` + string(c))
		default:
			inSet = c == '[' || inSet && c != ']'
			out.WriteByte(c)
		}
	}
	return out.String()
}

// Accepts reports whether LVM looks at the device that has these names. The
// first pattern that matches a name decides for it. One accepted name is enough,
// and a device that no pattern matches is accepted.
func (f Filter) Accepts(names ...string) bool {
	rejected := false
	for _, name := range names {
		i := slices.IndexFunc(f, func(p Pattern) bool { return p.re.MatchString(name) })
		if i >= 0 && f[i].accept {
			return true
		}
		rejected = rejected || i >= 0
	}
	return !rejected
}

// AcceptsAny reports whether an accepting pattern spells out one of words. It
// serves for names that cannot be listed, as those of a stopped guest's disks.
func (f Filter) AcceptsAny(words ...string) bool {
	return slices.ContainsFunc(f, func(p Pattern) bool {
		plain := strings.ReplaceAll(p.text, `\`, "")
		return p.accept && slices.ContainsFunc(words, func(w string) bool { return strings.Contains(plain, w) })
	})
}
