//go:build linux

package bootsafe

import (
	"context"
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
	mend := mendFor(filter)
	for _, disk := range p.Facts.Disks {
		// A stopped guest's disks have no known names if they are on several buses.
		if disk.Type != physicalVolumeType || len(disk.Names) > 0 && !disk.Moves() {
			continue
		}
		today, after := verdicts(filter, disk)
		if !today && (after || mend != "") {
			return fault.New(busName, "%s in %s picks disks by their bus, and on virtio could show a volume that it now hides", path.Base(setting), name).
				Then("make it pick them by /dev/disk/by-id/lvm-pv-uuid-*, and run the prep again")
		}
		if today && !after && mend == "" {
			mend = acceptVirtioBlock
		}
	}
	if mend == "" {
		return nil
	}
	return p.sys.Replace(name, "made LVM's "+path.Base(setting)+" accept virtio disks", configs[i].Prepend(setting, mend))
}

// verdicts reports whether a filter is known to accept a physical volume that
// moves, before the move and after it.
func verdicts(filter lvmconf.Filter, pv bootconf.Disk) (today, after bool) {
	if !pv.Moves() {
		return false, false
	}
	link := "/dev/disk/by-id/lvm-pv-uuid-" + pv.UUID
	return filter.Accepts(append(slices.Clip(pv.Names), link)...), filter.Accepts(append(pv.NamesOnVirtio(), link)...)
}

// mendFor returns the pattern that a filter needs so as to accept on virtio each
// disk that it could accept today, or "". It goes by the filter alone.
func mendFor(filter lvmconf.Filter) string {
	byLink := filter.AcceptsAny("by-path", "by-id/ata", "by-id/scsi", "by-id/wwn", "by-id/nvme")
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
		if mendFor(filter) != "" || slices.ContainsFunc(p.Facts.Disks, func(d bootconf.Disk) bool {
			today, after := verdicts(filter, d)
			return d.Type == physicalVolumeType && today && !after
		}) {
			return lvmconf.Files[deciding(configs, setting)]
		}
	}
	return ""
}
