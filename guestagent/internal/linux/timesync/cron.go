//go:build linux

package timesync

import (
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// cronJob returns a file in which cron runs a program that sets the clock, or "".
func cronJob(tree *rootfs.Tree) string {
	for _, file := range tree.Glob(
		"/etc/crontab", "/etc/cron.d/*", "/etc/cron.hourly/*", "/etc/cron.daily/*", "/etc/cron.weekly/*",
		"/var/spool/cron/root", "/var/spool/cron/*/root", "/etc/crontabs/root", "/etc/periodic/*/*",
	) {
		if strings.HasSuffix(file, "~") || strings.HasPrefix(path.Ext(file), ".dpkg-") || strings.HasPrefix(path.Ext(file), ".rpm") {
			continue // cron passes over these copies.
		}
		for line := range strings.Lines(tree.Value(file)) {
			if program := clockSetter(line); program != "" && installed(tree, program) {
				return file
			}
		}
	}
	return ""
}

// clockSetter returns the program in a line that sets the clock, or "".
func clockSetter(line string) string {
	line, _, _ = strings.Cut(line, "#")
	words := strings.FieldsFunc(line, func(c rune) bool { return strings.ContainsRune(" \t\n;&|()'\"", c) })
	if len(words) > 0 && words[0] == "@reboot" {
		return "" // The clock drifts from then on.
	}
	for i, word := range words {
		// -q makes a daemon set the clock and exit, and makes ntpdate only ask.
		q := slices.ContainsFunc(words[i+1:], func(w string) bool {
			return strings.HasPrefix(w, "-") && !strings.HasPrefix(w, "--") && strings.Contains(w, "q")
		})
		switch path.Base(word) {
		case "ntpdate", "ntpdate-debian", "sntp", "ntpdig", "rdate":
			if !q {
				return word
			}
		case "ntpd", "chronyd":
			if q {
				return word
			}
		}
	}
	return ""
}
