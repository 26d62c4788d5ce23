//go:build linux

package packages

import (
	"context"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// aptStates is where apt and aptitude record what was installed automatically.
const aptStates = "/var/lib/apt/extended_states"

func (d dpkg) frontends() []frontend {
	return []frontend{{name: "apt", command: "apt-mark manual", mark: func(_ context.Context, names []string) error {
		return editRecord(rootfs.At(d.root), aptStates, names, markAptStates)
	}}}
}

// markAptStates does what `apt-mark manual` does, without the seconds that it
// takes to load every repository's list.
func markAptStates(text string, names []string) string {
	lines := strings.SplitAfter(text, "\n")
	named, flag := false, -1
	for i := 0; i <= len(lines); i++ {
		if i == len(lines) || strings.TrimSpace(lines[i]) == "" {
			if named && flag >= 0 {
				lines[flag] = strings.Replace(lines[flag], "1", "0", 1)
			}
			named, flag = false, -1
			continue
		}
		switch field, value, _ := strings.Cut(lines[i], ":"); {
		case strings.EqualFold(field, "Package"):
			named = slices.Contains(names, strings.TrimSpace(value))
		case strings.EqualFold(field, "Auto-Installed") && strings.TrimSpace(value) == "1":
			flag = i
		}
	}
	return strings.Join(lines, "")
}
