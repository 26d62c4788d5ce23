//go:build linux

package cdrom

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/presence"
)

// A locked drive passes the host's eject on to the guest as a request, and
// udev's 60-cdrom_id.rules grants it. This rule hides the request first. It
// lives in /run, so no boot inherits it.
const (
	udevDir  = "/run/udev"
	udevRule = `KERNEL=="%s", ENV{DISK_EJECT_REQUEST}=="?*", ENV{DISK_EJECT_REQUEST}=""` + "\n"
	// udev looks for new rules before each event, unless it has done so this lately.
	rulesRecheck = 3 * time.Second

	pollNever   = "0"
	pollAsUsual = "-1"
)

func (d drive) rulePath() string {
	return filepath.Join(udevDir, "rules.d", "59-vmprep-"+filepath.Base(string(d))+".rules")
}

func (d drive) ignoreEjectRequests() error {
	if _, err := os.Stat(filepath.Join(udevDir, "control")); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(d.rulePath()), 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(d.rulePath(), fmt.Appendf(nil, udevRule, filepath.Base(string(d))), 0o644); err != nil {
		return err
	}
	// Until udev is sure to see the rule, no request is fetched from the drive.
	// That is much quicker than having udev reload, which ends all its workers.
	d.setPolling(pollNever)
	time.AfterFunc(rulesRecheck, func() { d.setPolling(pollAsUsual) })
	return nil
}

func (d drive) heedEjectRequests() error {
	d.setPolling(pollAsUsual)
	return presence.Remove(d.rulePath())
}

// setPolling says how often the kernel asks the drive for events. Where it
// cannot be set, the kernel does not ask.
func (d drive) setPolling(milliseconds string) {
	_ = os.WriteFile(filepath.Join("/sys/block", filepath.Base(string(d)), "events_poll_msecs"), []byte(milliseconds), 0)
}
