//go:build linux

package selinux

import (
	"path"
	"strings"
)

// A config is what /etc/selinux/config says.
type config struct {
	disabled bool
	policy   string
}

// parseConfig follows libselinux: a file that does not say "disabled" has the
// policy loaded.
func parseConfig(text string) config {
	c := config{policy: "targeted"}
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "#")
		key, value, _ := strings.Cut(line, "=")
		value = strings.Trim(value, " \t\r\n\"'")
		switch key = strings.TrimSpace(key); {
		case key == "SELINUX":
			c.disabled = strings.EqualFold(value, "disabled")
		case strings.EqualFold(key, "SELINUXTYPE") && value != "":
			c.policy = value
		}
	}
	return c
}

// fileContexts is the policy's table of labels. Its readers add the files
// beside it that end in .local, .homedirs, .subs and .subs_dist.
func (c config) fileContexts() string {
	return path.Join("/etc/selinux", c.policy, "contexts/files/file_contexts")
}
