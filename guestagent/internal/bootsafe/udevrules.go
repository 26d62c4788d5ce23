//go:build linux

package bootsafe

import (
	"context"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
	"github.com/vmprep/vmprep/protocol/fault"
)

// checkUdevRules finds the administrator's rules that give a disk a link, an
// owner or a mode, and that pick it in a way that no virtio disk would match.
// Databases reach raw disks so. A rule that only tunes a disk stops nothing.
func (p *plan) checkUdevRules(context.Context) error {
	maps := p.localMaps()
	p.each([]string{"/etc/udev/rules.d/*.rules"}, func(name, text string) error {
		for _, rule := range withGuards(udev.Parse(text)) {
			if picks, bound := picksByBus(rule, maps); bound && slices.ContainsFunc(rule.Pairs, grantsAccess) {
				p.block(fault.New(busName, "the rule on line %d of %s picks a disk by `%.120s`, and would match no virtio disk", rule.Line, name, picks).
					Then("pick the disk by ENV{ID_PART_ENTRY_UUID}, ENV{ID_FS_UUID} or ENV{ID_FS_LABEL} alone, and run the prep again"))
			}
		}
		return nil
	})
	return nil
}

// localMaps returns the names of the multipath maps that may be of emulated disks.
func (p *plan) localMaps() []string {
	var maps []string
	if !p.Facts.running() {
		for _, name := range p.storage().Maps {
			maps = append(maps, name, name+"1", name+"p1", name+"-part1")
		}
	}
	for _, disk := range p.Facts.Disks {
		for _, name := range disk.Names {
			if name, ok := strings.CutPrefix(name, "/dev/mapper/"); ok && disk.Multipath && !disk.Remote {
				maps = append(maps, name)
			}
		}
	}
	return maps
}

// withGuards adds to each rule the conditions that a device has met by getting
// that far. A rule such as KERNEL!="sd*", GOTO="end" guards all up to its label.
func withGuards(rules []udev.Rule) []udev.Rule {
	for i, rule := range rules {
		jump := slices.IndexFunc(rule.Pairs, func(p udev.Pair) bool { return p.Key == "GOTO" })
		conditions := slices.DeleteFunc(slices.Clone(rule.Pairs), func(p udev.Pair) bool { return !p.IsCondition() })
		if jump < 0 || len(conditions) != 1 {
			continue
		}
		guard, label := conditions[0], udev.Pair{Key: "LABEL", Op: "=", Value: rule.Pairs[jump].Value}
		if guard.Op = "=="; conditions[0].Op == "==" {
			guard.Op = "!="
		}
		for j := i + 1; j < len(rules) && !slices.Contains(rules[j].Pairs, label); j++ {
			rules[j].Pairs = append(rules[j].Pairs, guard)
		}
	}
	return rules
}

func grantsAccess(p udev.Pair) bool {
	if p.Key == "RUN" {
		return slices.ContainsFunc(strings.FieldsFunc(p.Value, func(r rune) bool { return strings.ContainsRune(" /'", r) }), func(word string) bool {
			return slices.Contains([]string{"raw", "mknod", "chown", "chgrp", "chmod", "setfacl", "ln"}, word)
		})
	}
	return !p.IsCondition() && slices.Contains([]string{"SYMLINK", "NAME", "OWNER", "GROUP", "MODE"}, p.Key)
}

// What a disk's controller tells udev, and virtio-blk does not, or tells otherwise.
var (
	busProperties = []string{"ID_SERIAL", "ID_SERIAL_SHORT", "ID_SCSI_SERIAL", "SCSI_IDENT_SERIAL", "ID_WWN", "ID_WWN_WITH_EXTENSION", "ID_PATH", "ID_PATH_TAG", "wwid"}
	busLinks      = []string{"scsi-", "ata-", "wwn-", "disk/by-path", "block/sd"}
	makeAndModel  = []string{"ID_VENDOR", "ID_MODEL", "vendor", "model"}
	emulatedMakes = []string{"QEMU", "ATA", "QEMU HARDDISK", "QEMU_HARDDISK", "VMware", "Virtual disk", "Virtual_disk"}
)

// picksByBus returns the condition that ties a rule to an emulated disk, or to
// one of the multipath maps of such disks.
func picksByBus(rule udev.Rule, maps []string) (picks udev.Pair, bound bool) {
	block := false
	for _, c := range rule.Pairs {
		ties := false
		switch {
		case c.Key == "PROGRAM":
			ties = strings.Contains(c.Value, "scsi_id") || strings.Contains(c.Value, "ata_id")
			block = block || ties
		case !c.IsCondition():
		case c.Key == "SUBSYSTEM":
			if block = c.Holds("block"); !block {
				return picks, false
			}
		case c.Key == "KERNEL":
			var today bool
			if today, ties = matchesDisks(c); !today && !c.Holds("dm-1") {
				return picks, false
			}
			block = true
		case c.Op == "!=":
		case c.Attr == "ID_CDROM", c.Value == "usb", strings.HasPrefix(c.Value, "ip-"), strings.Contains(c.Value, "-fc-"):
			return picks, false // The move leaves these alone.
		case slices.Contains(makeAndModel, c.Attr):
			// The kernel pads these with spaces, which a rule may or may not repeat.
			c.Value = strings.ReplaceAll(strings.TrimRight(c.Value, " "), ", Inc.", "")
			if ties = slices.ContainsFunc(emulatedMakes, c.Holds); !ties {
				return picks, false
			}
		case c.Attr == "DM_UUID":
			ties, block = len(maps) > 0 && strings.Contains(c.Value, "mpath-"), true
		case c.Attr == "DM_NAME":
			ties, block = slices.ContainsFunc(maps, c.Holds) && !c.Holds("any-volume"), true
		case c.Attr == "DEVNAME":
			name := c
			name.Value = strings.ReplaceAll(c.Value, "/dev/", "")
			_, ties = matchesDisks(name)
			block = block || ties
		case c.Attr == "DEVLINKS", c.Key == "SYMLINK", c.Key == "DEVPATH":
			ties = slices.ContainsFunc(busLinks, func(part string) bool { return strings.Contains(c.Value, part) }) ||
				strings.Count(c.Value, ":") >= 3 && strings.Contains(c.Value, "block")
			block = block || ties
		case c.Key == "SUBSYSTEMS", c.Key == "BUS", c.Attr == "ID_BUS":
			ties = (c.Holds("scsi") || c.Holds("ata") || c.Holds("ide")) && !c.Holds("virtio")
		case c.Key == "KERNELS":
			ties = strings.Count(c.Value, ":") == 3 || strings.HasPrefix(c.Value, "sd")
		case c.Attr == "DEVTYPE":
			block = block || c.Holds("disk") || c.Holds("partition")
		default:
			ties = slices.Contains(busProperties, c.Attr) && c.Value != "" && c.Value != "?*"
			// Only a disk has such an identity, unless the rule says otherwise.
			block = block || ties && !strings.HasPrefix(c.Attr, "ID_PATH")
		}
		if ties && !bound {
			picks, bound = c, true
		}
	}
	return picks, bound && block
}

// matchesDisks reports whether a condition on the kernel's name holds for any
// emulated disk, and whether for one that it would miss on virtio.
func matchesDisks(c udev.Pair) (today, lost bool) {
	for _, first := range []string{"", "a", "b"} {
		for letter := 'a'; letter <= 'z'; letter++ {
			for _, partition := range []string{"", "1", "2", "3", "4", "5", "6", "7", "8", "9", "10", "11", "12", "13", "14", "15"} {
				if place := first + string(letter) + partition; c.Holds("sd" + place) {
					today, lost = true, lost || !c.Holds("vd"+place)
				}
			}
		}
	}
	return today, lost
}
