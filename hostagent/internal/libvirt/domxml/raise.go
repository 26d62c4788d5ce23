package domxml

import (
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/protocol"
)

// Raise returns the change that brings a definition to a platform. What is
// already there stays, so a second raise changes nothing. machine is the
// newest type of the VM's family, or "" to keep its own.
func Raise(xml string, to platform.Target, machine string) (platform.Change, error) {
	d, err := parse(xml)
	if err != nil {
		return platform.Change{}, err
	}
	c := platform.Change{Before: d.String()}
	if d.port() == nil {
		if !d.hasSerialController() {
			d.devices.AddChild(element(SerialController))
		}
		d.devices.AddChild(element(Port))
	}
	if to.Vsock && d.devices.SelectElement("vsock") == nil {
		d.devices.AddChild(element(Vsock))
	}
	if to.Version >= platform.Virtio {
		c.Needs = slices.Concat(d.raiseDisks(), d.raiseNICs())
		slices.Sort(c.Needs)
		c.Needs = slices.Compact(c.Needs)
		if osType := d.root.FindElement("os/type"); osType != nil && machine != "" {
			osType.CreateAttr("machine", machine)
		}
	}
	c.After = d.String()
	return c, nil
}

// machineFamilies gives the alias by which QEMU names each family's newest type.
var machineFamilies = []struct{ prefix, alias string }{
	{"pc-q35-", "q35"},
	{"pc-i440fx-", "pc"},
	{"pc-1.", "pc"},
	{"pc-0.", "pc"},
	{"virt-", "virt"},
}

// Family returns the alias of a machine type's family, or "".
func Family(machine string) string {
	for _, f := range machineFamilies {
		if strings.HasPrefix(machine, f.prefix) {
			return f.alias
		}
	}
	return ""
}

func (d domain) hardDisks() []*etree.Element {
	return slices.DeleteFunc(d.devices.SelectElements("disk"), func(e *etree.Element) bool {
		return e.SelectAttrValue("device", "disk") != "disk"
	})
}

// emulated reports whether a disk is on a bus that virtio should replace. USB
// and SD disks stay, since their guests expect them to be removable.
func (d domain) emulated(disk *etree.Element) bool {
	switch attr(disk, "target", "bus") {
	case "ide", "sata":
		return true
	case "scsi":
		c := d.controller("scsi", attr(disk, "address", "controller"))
		return c == nil || !strings.HasPrefix(c.SelectAttrValue("model", ""), "virtio")
	}
	return false
}

func (d domain) controller(kind, index string) *etree.Element {
	for _, c := range d.devices.SelectElements("controller") {
		if c.SelectAttrValue("type", "") == kind && c.SelectAttrValue("index", "0") == index {
			return c
		}
	}
	return nil
}

// maxVirtioSerial is as much of a serial number as virtio-blk can carry.
const maxVirtioSerial = 20

// needsSCSI reports whether a disk has an identity that virtio-blk would lose.
func needsSCSI(disk *etree.Element) bool {
	return text(disk, "wwn") != "" || text(disk, "vendor") != "" || text(disk, "product") != "" ||
		len(text(disk, "serial")) > maxVirtioSerial || attr(disk, "target", "rotation_rate") != ""
}

func (d domain) raiseDisks() (needs []protocol.Driver) {
	all := d.hardDisks()
	disks := slices.DeleteFunc(slices.Clone(all), func(e *etree.Element) bool { return !d.emulated(e) })
	if len(disks) > 0 && len(all) > 1 {
		d.pinBootOrder()
		d.extendBootOrder(disks)
	}
	var scsi string // The new controller's index.
	for unit, disk := range disks {
		target := disk.SelectElement("target")
		removeChildren(disk, "address")
		if geometry := disk.SelectElement("geometry"); geometry != nil {
			geometry.RemoveAttr("trans") // Only IDE has it.
		}
		if !needsSCSI(disk) {
			target.CreateAttr("dev", d.freeName("vd"))
			target.CreateAttr("bus", "virtio")
			target.RemoveAttr("removable")
			needs = append(needs, protocol.VirtioBlock)
			continue
		}
		if scsi == "" {
			scsi = d.addSCSIController()
		}
		if !strings.HasPrefix(target.SelectAttrValue("dev", ""), "sd") {
			target.CreateAttr("dev", d.freeName("sd"))
		}
		target.CreateAttr("bus", "scsi")
		disk.AddChild(element(`<address type="drive" controller="` + scsi + `" bus="0" target="0" unit="` + strconv.Itoa(unit) + `"/>`))
		needs = append(needs, protocol.VirtioSCSI)
	}
	return needs
}

func (d domain) addSCSIController() (index string) {
	for n := 0; index == "" || d.controller("scsi", index) != nil; n++ {
		index = strconv.Itoa(n)
	}
	d.devices.AddChild(element(`<controller type="scsi" index="` + index + `" model="virtio-scsi"/>`))
	return index
}

// bootDevices says which device each <boot dev> means: the first of its kind.
var bootDevices = map[string]string{
	"hd":      "disk[@device='disk']",
	"cdrom":   "disk[@device='cdrom']",
	"fd":      "disk[@device='floppy']",
	"network": "interface",
}

// pinBootOrder moves the boot order from <os> to the devices. libvirt sorts
// disks by bus and name, so "the first disk" could otherwise become another.
func (d domain) pinBootOrder() {
	order := 0
	for _, boot := range d.root.FindElements("os/boot") {
		boot.Parent().RemoveChild(boot)
		path, known := bootDevices[boot.SelectAttrValue("dev", "")]
		if !known {
			continue
		}
		if device := d.devices.FindElement(path); device != nil && device.SelectElement("boot") == nil {
			order++
			device.CreateElement("boot").CreateAttr("order", strconv.Itoa(order))
		}
	}
}

// extendBootOrder puts disks that have no place in the boot order at its end.
// Firmware shows the bootloader every disk on the controller that it boots
// from, but each virtio disk is a controller, and is skipped unless it has a
// place. GRUB may need such a disk for /boot or for part of a volume group.
func (d domain) extendBootOrder(disks []*etree.Element) {
	if !slices.ContainsFunc(d.hardDisks(), func(e *etree.Element) bool { return e.SelectElement("boot") != nil }) {
		return // It boots from no hard disk, and must not start to.
	}
	last := 0
	for _, boot := range d.devices.FindElements("*/boot") {
		order, _ := strconv.Atoi(boot.SelectAttrValue("order", ""))
		last = max(last, order)
	}
	for _, disk := range disks {
		if disk.SelectElement("boot") == nil {
			last++
			disk.CreateElement("boot").CreateAttr("order", strconv.Itoa(last))
		}
	}
}

func (d domain) raiseNICs() (needs []protocol.Driver) {
	for _, nic := range d.devices.SelectElements("interface") {
		if nic.SelectAttrValue("type", "") == "hostdev" || strings.HasPrefix(attr(nic, "model", "type"), "virtio") {
			continue
		}
		model := nic.SelectElement("model")
		if model == nil {
			model = nic.CreateElement("model")
		}
		model.CreateAttr("type", "virtio")
		if attr(nic, "address", "type") != "pci" {
			removeChildren(nic, "address")
		}
		needs = append(needs, protocol.VirtioNet)
	}
	return needs
}
