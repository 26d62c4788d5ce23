package domxml

import (
	"errors"
	"slices"
	"strconv"

	"github.com/beevik/etree"

	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Revert returns the current definition less what c changed. Every other edit
// since stays, and so does a later edit of the very thing that c changed.
func Revert(current string, c platform.Change) (string, error) {
	now, errNow := parse(current)
	before, errBefore := parse(c.Before)
	after, errAfter := parse(c.After)
	if err := errors.Join(errNow, errBefore, errAfter); err != nil {
		return "", err
	}
	r := reversal{now, before, after}
	r.bootOrder()
	if err := r.disks(); err != nil {
		return "", err
	}
	r.nics()
	r.machine()
	r.added()
	return now.String(), nil
}

// A raise keeps devices in their order, so before and after pair by position.
type reversal struct{ now, before, after domain }

func (r reversal) disks() error {
	type move struct{ disk, old, raised *etree.Element }
	var moves []move
	raised := r.after.hardDisks()
	for i, old := range r.before.hardDisks() {
		disk := r.now.disk(attr(raised[i], "target", "dev"))
		if r.before.emulated(old) && !r.after.emulated(raised[i]) &&
			disk != nil && attr(disk, "target", "bus") == attr(raised[i], "target", "bus") {
			moves = append(moves, move{disk, old, raised[i]})
		}
	}
	for _, m := range moves {
		copyChildren(m.disk, m.old, "target", "address", "geometry")
		removeVirtioOptions(m.disk, m.old)
		// A place that the raise added to the owner's own boot order.
		if len(r.before.pinnedOrder()) > 0 && m.old.SelectElement("boot") == nil && attr(m.disk, "boot", "order") == attr(m.raised, "boot", "order") {
			removeChildren(m.disk, "boot")
		}
	}
	for _, m := range moves {
		for _, other := range r.now.devices.SelectElements("disk") {
			if other != m.disk && (attr(other, "target", "dev") == attr(m.disk, "target", "dev") || seat(other) == seat(m.disk)) {
				return fault.New(platform.Conflict, "a disk that was added since has taken the place of %s", attr(m.disk, "target", "dev")).
					Then("move that disk to another name and address, then roll back again")
			}
		}
	}
	if len(moves) > 0 {
		r.diskOrder()
	}
	return nil
}

// diskOrder puts the disks back in their old order, ahead of any newer. libvirt
// ranks buses by which comes first, and <boot dev="hd"/> means the first disk.
func (r reversal) diskOrder() {
	for _, old := range slices.Backward(r.before.devices.SelectElements("disk")) {
		if disk := r.now.disk(attr(old, "target", "dev")); disk != nil {
			r.now.devices.RemoveChild(disk)
			r.now.devices.InsertChildAt(0, disk)
		}
	}
}

// seat is where on its bus a drive is.
func seat(disk *etree.Element) [5]string {
	at := func(key string) string { return attr(disk, "address", key) }
	if at("type") != "drive" {
		return [5]string{attr(disk, "target", "dev")}
	}
	return [5]string{attr(disk, "target", "bus"), at("controller"), at("bus"), at("target"), at("unit")}
}

// removeVirtioOptions drops tuning that was added since and that an emulated
// device cannot have.
func removeVirtioOptions(device, old *etree.Element) {
	driver := device.SelectElement("driver")
	for _, key := range []string{"queues", "queue_size", "iothread", "ioeventfd", "event_idx", "iommu", "ats", "packed"} {
		if driver != nil && attr(old, "driver", key) == "" {
			driver.RemoveAttr(key)
		}
	}
}

func (r reversal) nics() {
	raised := r.after.devices.SelectElements("interface")
	for i, old := range r.before.devices.SelectElements("interface") {
		model := attr(raised[i], "model", "type")
		for _, nic := range r.now.devices.SelectElements("interface") {
			if model != attr(old, "model", "type") && model == attr(nic, "model", "type") &&
				attr(nic, "mac", "address") == attr(old, "mac", "address") {
				copyChildren(nic, old, "model", "address")
				removeVirtioOptions(nic, old)
			}
		}
	}
}

func (r reversal) machine() {
	now, before, after := r.now.root.FindElement("os/type"), r.before.root.FindElement("os/type"), r.after.root.FindElement("os/type")
	if now != nil && before != nil && now.SelectAttrValue("machine", "") == after.SelectAttrValue("machine", "") {
		if old := before.SelectAttr("machine"); old != nil {
			now.CreateAttr("machine", old.Value)
		}
	}
}

// pinnedOrder lists the devices that have a place in the boot order.
func (d domain) pinnedOrder() (order []string) {
	for _, boot := range d.devices.FindElements("*/boot") {
		device := boot.Parent()
		name := attr(device, "mac", "address")
		if device.Tag == "disk" {
			name = attr(device, "target", "dev")
		}
		order = append(order, boot.SelectAttrValue("order", "")+" "+name)
	}
	slices.Sort(order)
	return order
}

func (r reversal) bootOrder() {
	os := r.now.root.SelectElement("os")
	pinned := len(r.before.pinnedOrder()) == 0 && len(r.after.pinnedOrder()) > 0
	// With a disk added since, only the pinned order is sure to mean the same.
	if os == nil || !pinned || !slices.Equal(r.now.pinnedOrder(), r.after.pinnedOrder()) || len(r.now.hardDisks()) != len(r.after.hardDisks()) {
		return
	}
	for _, boot := range r.now.devices.FindElements("*/boot") {
		boot.Parent().RemoveChild(boot)
	}
	copyChildren(os, r.before.root.SelectElement("os"), "boot")
}

// added removes the new devices, and then the new controllers, whether ours
// or libvirt's, on which nothing sits any more.
func (r reversal) added() {
	if port := r.now.port(); port != nil && r.before.port() == nil {
		r.now.devices.RemoveChild(port)
	}
	if r.before.devices.SelectElement("vsock") == nil && r.after.devices.SelectElement("vsock") != nil {
		removeChildren(r.now.devices, "vsock")
	}
	for _, kind := range []string{"virtio-serial", "scsi", "pci"} {
		for _, c := range slices.Backward(r.now.devices.FindElements("controller[@type='" + kind + "']")) {
			index := c.SelectAttrValue("index", "0")
			if r.before.controller(kind, index) != nil {
				continue
			}
			if !r.now.occupied(kind, index) {
				r.now.devices.RemoveChild(c)
			} else if kind == "pci" {
				break // libvirt would fill the gap again.
			}
		}
	}
}

// occupied reports whether any device sits on a controller.
func (d domain) occupied(kind, index string) bool {
	if kind == "virtio-serial" && d.devices.FindElement("console/target[@type='virtio']") != nil {
		return true // A console need not give its address.
	}
	return slices.ContainsFunc(d.devices.ChildElements(), func(device *etree.Element) bool {
		on := attr(device, "address", "type")
		switch kind {
		case "pci":
			bus, err := strconv.ParseUint(attr(device, "address", "bus"), 0, 8)
			return on == "pci" && err == nil && strconv.FormatUint(bus, 10) == index
		case "scsi":
			scsi := attr(device, "target", "bus") == "scsi" || device.Tag == "hostdev"
			return on == "drive" && scsi && attr(device, "address", "controller") == index
		}
		return on == kind && attr(device, "address", "controller") == index
	})
}
