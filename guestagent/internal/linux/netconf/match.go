package netconf

import (
	"path"
	"slices"
	"strings"
)

// A Match selects devices. Each of its lists that is not empty must agree.
type Match struct {
	Names, Drivers Globs
	// Paths are as udev's ID_PATH: pci-0000:0b:00.0.
	Paths Globs
	MACs  []RecordedMAC
}

func named(name string) Match { return Match{Names: Globs{name}} }

// Name returns the one name that m selects, or "".
func (m Match) Name() string {
	if len(m.Names) != 1 || strings.ContainsAny(m.Names[0], "*?[!") {
		return ""
	}
	return m.Names[0]
}

// HasMAC reports whether m lists mac.
func (m Match) HasMAC(mac string) bool {
	return slices.ContainsFunc(m.MACs, func(r RecordedMAC) bool { return r.MAC == mac })
}

// AllowsMAC reports whether m lists mac, or lists none.
func (m Match) AllowsMAC(mac string) bool { return len(m.MACs) == 0 || m.HasMAC(mac) }

// Globs are shell patterns. One that starts with "!" excludes what it matches.
type Globs []string

// Allow reports whether nothing excludes value, and some pattern includes it.
// With no pattern that includes, everything is included.
func (g Globs) Allow(value string) bool {
	included, selective := false, false
	for _, pattern := range g {
		pattern, excludes := strings.CutPrefix(pattern, "!")
		matched, _ := path.Match(strings.ReplaceAll(pattern, "[!", "[^"), value) // A malformed pattern matches nothing.
		if excludes && matched {
			return false
		}
		if !excludes {
			included, selective = included || matched, true
		}
	}
	return included || !selective
}

// Example returns a value that g allows, as ens0 for ens*, or "".
func (g Globs) Example() string {
	for _, pattern := range g {
		for {
			before, rest, _ := strings.Cut(pattern, "[")
			class, after, closed := strings.Cut(rest, "]")
			if !closed || class == "" {
				break
			}
			pattern = before + class[:1] + after
		}
		if example := strings.NewReplacer("*", "0", "?", "0").Replace(pattern); !strings.Contains(example, "!") && g.Allow(example) {
			return example
		}
	}
	return ""
}
