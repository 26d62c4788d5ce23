//go:build linux

// Package timesync finds what keeps a Linux guest's clock right. It reads
// files alone, so it also works in a guest that is not running.
package timesync

import (
	"path"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// A daemon sets the clock. Its program must be there too, because a package
// that was removed but not purged leaves its service enabled.
type daemon struct {
	program  string
	services []string
}

func daemons() []daemon {
	return []daemon{
		{"chronyd", []string{"chrony", "chronyd", "chronyd-restricted"}},
		{"systemd-timesyncd", []string{"systemd-timesyncd"}},
		{"ntpd", []string{"ntp", "ntpd", "ntpsec", "openntpd", "xntpd"}},
		{"openntpd", []string{"openntpd"}},
		{"busybox", []string{"busybox-ntpd", "sysntpd"}},
		{"ntp-daemon", []string{"ntpd-rs"}},
		{"phc2sys", []string{"phc2sys"}},
		{"ptp4l", []string{"ptp4l"}},
		{"timemaster", []string{"timemaster"}},
		{"ntpdate", []string{"ntpdate.timer", "ntpsec-ntpdate.timer"}},
		{"sntp", []string{"sntp.timer"}},
	}
}

// Source returns an enabled service or a cron file that keeps setting the
// clock, or "". It does not judge whether their servers can be reached.
func Source(tree *rootfs.Tree) string {
	enabled := enabledServices(tree)
	for _, d := range daemons() {
		for _, service := range d.services {
			if slices.Contains(enabled, service) && installed(tree, d.program) {
				return service
			}
		}
	}
	return cronJob(tree)
}

func installed(tree *rootfs.Tree, program string) bool {
	if path.IsAbs(program) {
		return tree.Exists(program)
	}
	dirs := []string{"/usr/sbin", "/usr/bin", "/sbin", "/bin", "/usr/local/sbin", "/usr/local/bin", "/usr/lib/systemd", "/lib/systemd"}
	return slices.ContainsFunc(dirs, func(dir string) bool { return tree.Exists(path.Join(dir, program)) })
}
