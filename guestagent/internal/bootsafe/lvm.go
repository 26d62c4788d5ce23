//go:build linux

package bootsafe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/lvmconf"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	physicalVolumeType = "LVM2_member"
	lvmDevicesFiles    = "/etc/lvm/devices/*.devices"
	// The patterns that let a filter accept the disks on their new bus.
	acceptVirtioBlock = "a|^/dev/vd[a-z]+[0-9]*$|"
	acceptAnyVirtio   = "a|^/dev/[sv]d[a-z]+[0-9]*$|"
)

// lvmConfigs returns the configs in the order of [lvmconf.Files].
func lvmConfigs(read func(name string) ([]byte, error)) ([]lvmconf.Config, error) {
	var configs []lvmconf.Config
	for _, name := range lvmconf.Files {
		data, err := read(name)
		if err != nil {
			return nil, err
		}
		c, err := lvmconf.Parse(string(data))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		configs = append(configs, c)
	}
	return configs, nil
}

// deciding returns the index of the config whose value of a setting comes first.
func deciding(configs []lvmconf.Config, setting string) int {
	for i, c := range slices.Backward(configs) {
		if len(c.Values(setting)) > 0 {
			return i
		}
	}
	return 0
}

// mendLVMDevices has LVM find each volume by its PVID, which is on the disk. A
// WWID may have stayed with the old hypervisor, and virtio-blk has none.
func (p *plan) mendLVMDevices(context.Context) error {
	searches := false
	p.each([]string{lvmDevicesFiles}, func(name, text string) error {
		mended := lvmconf.FindByPVID(text, p.losesID)
		searches = searches || mended != text || p.virtio && slices.ContainsFunc(lvmconf.Devices(mended), lvmconf.Device.ByName)
		return p.sys.Replace(name, "made LVM find its volumes by PVID", mended)
	})
	if !searches {
		return nil
	}
	configs, err := lvmConfigs(p.sys.Read)
	if err != nil {
		return err
	}
	// By default LVM does not search the disks that have a WWID or a serial number.
	i := deciding(configs, "devices/search_for_devnames")
	return p.sys.Replace(lvmconf.Files[i], "let LVM search every disk for a volume that has moved", configs[i].Set("devices", "search_for_devnames", "all"))
}

// losesID reports whether the next boot may lack the ID that LVM has for d.
func (p *plan) losesID(d lvmconf.Device) bool {
	onSAN := slices.ContainsFunc(p.Facts.Disks, func(disk bootconf.Disk) bool {
		return disk.Remote && strings.ReplaceAll(disk.UUID, "-", "") == d.PVID
	})
	// With no PVID, the device holds no volume.
	return d.PVID != "" && !onSAN && (p.virtio || !p.Facts.running() || !p.hasID(d.IDName))
}

// hasID reports whether a disk of the running guest has a WWID or serial number.
func (p *plan) hasID(id string) bool {
	// Releases of LVM differ in what they do with the spaces in an ID.
	plain := strings.NewReplacer(" ", "", "_", "").Replace
	files := p.sys.Glob("/sys/block/*/device/wwid", "/sys/block/*/wwid", "/sys/block/*/serial", "/sys/block/*/dm/uuid")
	return id != "" && slices.ContainsFunc(files, func(file string) bool { return plain(p.sys.Value(file)) == plain(id) })
}

// mendLVMFilters widens a filter that would lose a disk to the move. That is
// safe only if the filter hides no volume, which the wider one would show.
func (p *plan) mendLVMFilters(context.Context) error {
	for _, setting := range lvmconf.FilterSettings {
		p.block(p.mendLVMFilter(setting))
	}
	return nil
}

func (p *plan) mendLVMFilter(setting string) error {
	configs, err := lvmConfigs(p.sys.Read)
	if err != nil {
		return err
	}
	i := deciding(configs, setting)
	name := lvmconf.Files[i]
	filter, err := lvmconf.FilterOf(setting, configs...)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	mend, err := p.widening(filter)
	if err != nil {
		return fault.New(busName, "%s in %s picks disks by their bus, and %w", path.Base(setting), name, err).
			Then("make it pick them by /dev/disk/by-id/lvm-pv-uuid-*, and run the prep again")
	}
	if mend == "" {
		return nil
	}
	return p.sys.Replace(name, "made LVM's "+path.Base(setting)+" accept virtio disks", configs[i].Prepend(setting, mend))
}

var (
	errShowsVolume   = errors.New("on virtio could show a volume that it now hides")
	errUnknownVolume = errors.New("a stopped guest's disks do not show which volumes it means")
)

// hardwareNames are parts of the names that a scratch VM cannot give to a disk.
var hardwareNames = []string{"by-path", "by-id/ata", "by-id/scsi", "by-id/wwn", "mpath", "mapper", "nvme"}

// widening returns the pattern that a filter needs so as to accept the same
// volumes on virtio as it does today, or "".
func (p *plan) widening(filter lvmconf.Filter) (mend string, err error) {
	if len(filter) == 0 || filter[0].String() == acceptAnyVirtio {
		return "", nil
	}
	onSAN := slices.ContainsFunc(p.Facts.Disks, func(d bootconf.Disk) bool { return d.Remote })
	// A stopped guest's disks have no known names if they are on several buses.
	volumes := slices.DeleteFunc(slices.Clone(p.Facts.Disks), func(d bootconf.Disk) bool {
		return d.Type != physicalVolumeType || len(d.Names) > 0 && !d.Moves()
	})
	named := slices.ContainsFunc(volumes, bootconf.Disk.Moves)
	if !named && !onSAN {
		mend = wideningForAnyDisk(filter)
	}
	hidden := 0
	for _, pv := range volumes {
		switch today, onBlock, onSCSI := verdicts(filter, pv); {
		case !today && onBlock:
			return "", errShowsVolume
		case !today:
			hidden++
		case !onSCSI:
			mend = acceptAnyVirtio
		case !onBlock:
			mend = cmp.Or(mend, acceptVirtioBlock)
		}
	}
	switch guessing := !p.Facts.running() && (filter.AcceptsAny(hardwareNames...) || !named && mend != ""); {
	case guessing && hidden == 1 && len(volumes) == 1:
		return acceptAnyVirtio, nil // The filter accepts some disk, and this is the only one with a volume.
	case guessing && hidden > 0:
		return "", errUnknownVolume
	case mend != "" && hidden > 0, mend == acceptAnyVirtio && onSAN:
		return "", errShowsVolume
	}
	return mend, nil
}

// verdicts reports whether a filter is known to accept a physical volume today,
// on virtio-blk, and on virtio-scsi, where it has other links than today.
func verdicts(filter lvmconf.Filter, pv bootconf.Disk) (today, onBlock, onSCSI bool) {
	if !pv.Moves() {
		return false, false, false
	}
	accepts := func(names []string) bool {
		return filter.Accepts(append(slices.Clip(names), "/dev/disk/by-id/lvm-pv-uuid-"+pv.UUID)...)
	}
	return accepts(pv.Names), accepts(pv.NamesOn("vd")), accepts(pv.NamesOn("sd"))
}

// wideningForAnyDisk goes by the filter alone, for volumes that are not known or
// are yet to be made.
func wideningForAnyDisk(filter lvmconf.Filter) string {
	byLink := filter.AcceptsAny("by-path", "by-id/ata", "by-id/scsi", "by-id/wwn", "nvme")
	mend := ""
	for letter := 'a'; letter <= 'z'; letter++ {
		for _, partition := range []string{"", "1", "2", "3", "4", "5", "6", "7", "8", "9"} {
			accepts := func(bus string) bool { return filter.Accepts("/dev/" + bus + string(letter) + partition) }
			switch {
			case accepts("vd"):
			case byLink && !accepts("sd"):
				return acceptAnyVirtio // On virtio-scsi too, a disk has other links.
			case accepts("sd"), accepts("hd"), accepts("xvd"):
				mend = acceptVirtioBlock
			}
		}
	}
	return mend
}

// staleLVMSetting returns the name of a file in an initramfs that would keep LVM
// from a virtio disk, or "". Mending the root leaves such copies as they were.
func (p *plan) staleLVMSetting(read func(name string) ([]byte, error)) string {
	const system = "/etc/lvm/devices/system.devices"
	if data, _ := read(system); lvmconf.FindByPVID(string(data), p.losesID) != string(data) {
		return system
	}
	configs, err := lvmConfigs(read)
	if err != nil {
		return "" // LVM cannot be using it.
	}
	for _, setting := range lvmconf.FilterSettings {
		filter, _ := lvmconf.FilterOf(setting, configs...)
		if mend, err := p.widening(filter); mend != "" || err != nil {
			return lvmconf.Files[deciding(configs, setting)]
		}
	}
	return ""
}
