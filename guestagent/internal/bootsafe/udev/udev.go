// Package udev reads udev's rule files by udev's own grammar.
package udev

import (
	"path"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// Dirs are where rule files are, in order of precedence. Those in /run are left
// out, because the next boot will not have them.
var Dirs = []string{"/etc/udev/rules.d", "/usr/local/lib/udev/rules.d", "/usr/lib/udev/rules.d", "/lib/udev/rules.d"}

// A Rule is one logical line. It takes effect if all its conditions hold.
type Rule struct {
	// Line and EndLine count from 1. They differ if a backslash continues the rule.
	Line, EndLine int
	Pairs         []Pair
}

// A Pair is a condition or an assignment, as ATTR{address}=="52:54:*".
type Pair struct {
	Key, Attr, Op, Value string
	// Fold is set for a value written as i"...", which matches in any case.
	Fold bool
}

var pair = lazyregexp.New(`^[\s,]*(\w+)(?:\{([^}]*)\})?\s*([=!+\-:]?=)\s*(e|i|ei|ie)?"((?:\\"|[^"])*)"`)

// Parse returns a file's rules. Like udev, it drops a rule that is malformed.
func Parse(text string) []Rule {
	var rules []Rule
	var logical string
	first := 1
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimLeft(strings.TrimSuffix(line, "\r"), " \t")
		if logical == "" {
			first = i + 1
		}
		if strings.HasPrefix(line, "#") {
			continue
		}
		line, continued := strings.CutSuffix(line, `\`)
		if logical += line; continued {
			continue
		}
		if pairs := parsePairs(logical); pairs != nil {
			rules = append(rules, Rule{Line: first, EndLine: i + 1, Pairs: pairs})
		}
		logical = ""
	}
	return rules
}

func parsePairs(rest string) []Pair {
	var pairs []Pair
	for strings.Trim(rest, ", \t") != "" {
		m := pair.FindStringSubmatch(rest)
		if m == nil {
			return nil
		}
		pairs = append(pairs, Pair{m[1], m[2], m[3], strings.ReplaceAll(m[5], `\"`, `"`), strings.Contains(m[4], "i")})
		rest = rest[len(m[0]):]
	}
	return pairs
}

// IsCondition reports whether p compares a value, and does not assign one.
func (p Pair) IsCondition() bool { return p.Op == "==" || p.Op == "!=" }

// Holds reports whether the condition p is true of a device whose key has value.
// p's own value is a list of shell globs with | between them.
func (p Pair) Holds(value string) bool {
	patterns := p.Value
	if p.Fold {
		patterns, value = strings.ToLower(patterns), strings.ToLower(value)
	}
	// Unlike path.Match, udev lets a wildcard match a slash.
	plain := strings.NewReplacer("/", "\x00", "[!", "[^")
	for pattern := range strings.SplitSeq(patterns, "|") {
		if matched, _ := path.Match(plain.Replace(pattern), strings.ReplaceAll(value, "/", "\x00")); matched {
			return p.Op == "=="
		}
	}
	return p.Op == "!="
}

func (p Pair) String() string {
	if p.Attr != "" {
		return p.Key + "{" + p.Attr + "}" + p.Op + `"` + p.Value + `"`
	}
	return p.Key + p.Op + `"` + p.Value + `"`
}
