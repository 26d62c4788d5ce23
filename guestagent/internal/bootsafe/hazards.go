//go:build linux

package bootsafe

import (
	"context"
	"path"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// A hazard is a setting that would break on virtio, and that only the guest's
// administrator can put right.
type hazard struct {
	patterns []string
	find     func(text string) string // Returns the offending text, or "".
	code     fault.Code
	next     string
}

// blockedDriver finds the kernel arguments that keep a driver from loading.
var blockedDriver = matching(`\S*blacklist=\S*\b(virtio[_-](pci|blk|scsi|net)|sd_mod)\b`)

// diskHazards apply to the root, and to the copies in an initramfs.
var diskHazards = []hazard{
	{
		[]string{"/etc/mdadm.conf", "/etc/mdadm/mdadm.conf"}, bootconf.Unstable,
		busName, "use `DEVICE partitions`, and name arrays by UUID alone",
	},
	{
		[]string{"/etc/zfs/zpool.cache"}, func(text string) string { return bootconf.Unstable(strings.ReplaceAll(text, "\x00", "\n")) },
		busName, "import the pool with `-d /dev/disk/by-partuuid`",
	},
	{
		[]string{"/etc/systemd/system/*.mount", "/etc/systemd/system/*.swap", "/etc/uswsusp.conf"}, bootconf.Unstable,
		busName, "name the disk by /dev/disk/by-uuid",
	},
	{
		[]string{"/etc/modprobe.d/*.conf", "/lib/modprobe.d/*.conf"},
		matching(`(?m)^\s*(blacklist|install)\s+(virtio([_-](pci|blk|scsi|net))?|sd_mod)(\s|$)`),
		noDriver, "remove that line",
	},
}

// hazardIn returns the finder for a file that a disk hazard covers, or nil.
func hazardIn(name string) func(text string) string {
	for _, h := range diskHazards {
		for _, pattern := range h.patterns {
			if matched, _ := path.Match(pattern, name); matched { // The patterns are well formed.
				return h.find
			}
		}
	}
	return nil
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func matching(pattern string) func(string) string { return lazyregexp.New(pattern).FindString }

func (p *plan) checkHazards(context.Context) error {
	p.findHazards(diskHazards)
	if arg := blockedDriver(p.Facts.Cmdline); arg != "" {
		return fault.New(noDriver, "the kernel was started with %s", arg).
			Then("remove that argument, restart the guest, and run the prep again")
	}
	return nil
}

func (p *plan) findHazards(hazards []hazard) {
	for _, h := range hazards {
		p.each(h.patterns, func(name, text string) error {
			if found := h.find(text); found != "" {
				return fault.New(h.code, "%s has `%.120s`, which would not work on virtio", name, oneLine(found)).
					Then("%s, and run the prep again", h.next)
			}
			return nil
		})
	}
}
