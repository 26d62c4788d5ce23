//go:build linux

package bootsafe

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	debconfDatabase   = "/var/cache/debconf/config.dat"
	suseInstallDevice = "/etc/default/grub_installdevice"
	tableLinksFile    = "/etc/udev/rules.d/70-vmprep-boot-disk.rules"
)

// mendInstallDevices gives lasting names to the disks that GRUB's package
// installs it on. With a stale name the guest boots, but GRUB's next upgrade
// fails half-way. So whatever goes wrong here is only a warning.
func (p *plan) mendInstallDevices(context.Context) error {
	const summary = "named the disk that GRUB is installed on by UUID"
	r := &diskRenamer{plan: p}
	dropEdits := p.sys.Savepoint()
	edit := func(name string, change func(text string) string) {
		r.record = name
		p.warn(p.sys.Edit(name, summary, func(data []byte) ([]byte, error) { return []byte(change(string(data))), nil }))
	}
	edit(debconfDatabase, func(text string) string {
		text = bootconf.DebconfAnswer(text, "grub-pc/install_devices", r.bootSectors)
		return bootconf.DebconfAnswer(text, "grub-efi/install_devices", r.efiPartitions)
	})
	edit(suseInstallDevice, func(text string) string { return bootconf.DeviceList(text, r.bootSectors) })
	if drives := bootconf.Drives(p.sys.Value(suseInstallDevice)); drives != nil {
		edit("/boot/grub2/device.map", func(text string) string { return bootconf.DeviceList(text, r.bootSectors, drives...) })
	}
	if err := p.sys.Edit(tableLinksFile, "added a link to GRUB's disk", func(data []byte) ([]byte, error) {
		return bootconf.TableLinkRules(data, slices.Compact(slices.Sorted(slices.Values(r.linked)))), nil
	}); err != nil {
		dropEdits()
		p.warn(err)
	}
	return nil
}

// A diskRenamer finds lasting names for the devices in one record after another.
type diskRenamer struct {
	*plan
	record string
	// linked are the partition tables whose links the new names need.
	linked []string
}

func (r *diskRenamer) stale(name string) bool {
	return bootconf.Unstable(name) != "" && (r.virtio || !r.Facts.running() || !r.sys.Exists(name))
}

func (r *diskRenamer) unknown(name string) {
	r.warn(fault.New(installDevice, "%s says that GRUB is installed on %s, and that disk cannot be given a lasting name", r.record, name).
		Then("before GRUB's next upgrade, choose its disk again with `dpkg-reconfigure grub-pc` or `grub-efi-amd64`, or with YaST"))
}

// bootSectors renames disks and partitions. A name from other hardware stands for
// a disk that has GRUB in its first sector, if as many disks do as are named.
func (r *diskRenamer) bootSectors(names []string) []string {
	if !slices.ContainsFunc(names, r.stale) {
		return names
	}
	disks := readTables(r.sys)
	present := func(name string) int {
		return slices.IndexFunc(disks, func(d partitionedDisk) bool { return r.Facts.running() && d.node == r.sys.Resolve(name) })
	}
	spare := slices.DeleteFunc(slices.Clone(disks), func(d partitionedDisk) bool {
		return !d.hasGRUB || slices.ContainsFunc(names, func(name string) bool { return r.Facts.running() && d.node == r.sys.Resolve(name) })
	})
	absent := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return present(name) >= 0 || r.partition(name) != "" })
	if len(spare) != len(absent) {
		spare = nil
	}
	for i, name := range names {
		var uuid string
		switch at := present(name); {
		case !r.stale(name):
			continue
		case r.partition(name) != "":
			names[i] = r.partition(name)
			continue
		case at >= 0:
			uuid = disks[at].uuid
		case len(spare) > 0 && !strings.Contains(name, "-part"):
			uuid, spare = spare[0].uuid, spare[1:]
		}
		clones := slices.DeleteFunc(slices.Clone(disks), func(d partitionedDisk) bool { return d.uuid != uuid })
		if uuid == "" || len(clones) > 1 {
			r.unknown(name)
			continue
		}
		names[i], r.linked = bootconf.TableLink(uuid), append(r.linked, uuid)
	}
	return names
}

// partition returns a lasting name for a partition that the facts know, or "".
func (r *diskRenamer) partition(name string) string {
	if disk, ok := r.Facts.Disks.Find(name); ok && disk.PartUUID != "" {
		return "/dev/disk/by-partuuid/" + disk.PartUUID
	}
	return ""
}

// efiPartitions takes a single name from other hardware for the partition in fstab.
func (r *diskRenamer) efiPartitions(names []string) []string {
	fstab, _ := r.sys.Read("/etc/fstab") // Other rules report it.
	for i, name := range names {
		switch mounted := bootconf.LinkFor(fstab, "/boot/efi"); {
		case !r.stale(name):
		case r.partition(name) != "":
			names[i] = r.partition(name)
		case len(names) == 1 && mounted != "":
			names[i] = mounted
		default:
			r.unknown(name)
		}
	}
	return names
}

// A partitionedDisk is a whole disk that has a partition table.
type partitionedDisk struct {
	node    string // In a scratch VM, this is not the guest's name for it.
	uuid    string // Its table's, as udev writes it, or empty if it has none.
	hasGRUB bool
}

func readTables(sys system) []partitionedDisk {
	var disks []partitionedDisk
	for _, dir := range sys.Glob("/sys/block/*") {
		node := "/dev/" + path.Base(dir)
		// Opening a tray's device would close the tray.
		if isMedium(sys, dir) || !sys.Exists(dir+"/device") {
			continue
		}
		f, err := sys.Open(node)
		if err != nil {
			continue
		}
		sectorSize, _ := strconv.Atoi(sys.Value(dir + "/queue/logical_block_size"))
		head := make([]byte, 2*max(512, sectorSize))
		_, err = f.ReadAt(head, 0)
		f.Close()
		if err == nil && string(head[510:512]) == "\x55\xaa" {
			disks = append(disks, partitionedDisk{node, tableUUID(head), bytes.Contains(head[:440], []byte("GRUB"))})
		}
	}
	return disks
}

// tableUUID reads a GPT's disk GUID, or an MBR's signature, from two sectors.
func tableUUID(head []byte) string {
	le := binary.LittleEndian
	if gpt := head[len(head)/2:]; bytes.HasPrefix(gpt, []byte("EFI PART")) {
		id := gpt[56:72]
		return fmt.Sprintf("%08x-%04x-%04x-%x-%x", le.Uint32(id), le.Uint16(id[4:]), le.Uint16(id[6:]), id[8:10], id[10:])
	}
	if signature := le.Uint32(head[440:]); signature != 0 {
		return fmt.Sprintf("%08x", signature)
	}
	return ""
}
