//go:build linux

package linux

import (
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// releaseFiles say what a system is called, best first. Only old systems lack
// os-release. Oracle's keep Red Hat's file beside their own.
var releaseFiles = [...]struct {
	path string
	// key starts the line that has the name; prefix is what the file leaves out.
	key, prefix string
}{
	{path: "/etc/os-release", key: "PRETTY_NAME="},
	{path: "/usr/lib/os-release", key: "PRETTY_NAME="},
	{path: "/etc/oracle-release"},
	{path: "/etc/redhat-release"},
	{path: "/etc/system-release"},
	{path: "/etc/SuSE-release"},
	{path: "/etc/gentoo-release"},
	{path: "/etc/slackware-version"},
	{path: "/etc/lsb-release", key: "DISTRIB_DESCRIPTION="},
	{path: "/etc/alpine-release", prefix: "Alpine Linux "},
	{path: "/etc/debian_version", prefix: "Debian GNU/Linux "},
}

// nameOf returns a system's name for people.
func nameOf(tree *rootfs.Tree) string {
	for _, file := range releaseFiles {
		for line := range strings.Lines(strings.TrimPrefix(tree.Value(file.path), "\ufeff")) {
			value, ok := strings.CutPrefix(strings.TrimSpace(line), file.key)
			if value = strings.Trim(value, `"'`); ok && value != "" {
				return file.prefix + value
			}
		}
	}
	return "Linux"
}
