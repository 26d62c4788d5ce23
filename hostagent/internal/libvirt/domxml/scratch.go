package domxml

import (
	"strconv"

	"github.com/beevik/etree"

	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
)

// scratchBase has no network, no display and no bus that could be done without.
const scratchBase = `<domain>
  <description>A scratch VM of vmprep attach or detach</description>
  <os><type>hvm</type></os>
  <on_reboot>destroy</on_reboot>
  <devices>
    <controller type="usb" model="none"/>
    <memballoon model="none"/>
    <serial type="pty"/>
    <channel type="unix"><target type="virtio" name="` + protocol.ScratchPortName + `"/></channel>
  </devices>
</domain>`

// Scratch returns the XML of a scratch VM, for a host whose GOARCH is arch.
func Scratch(s vm.Scratch, arch string, kvm bool) string {
	d, _ := parse(scratchBase) // It is well formed.
	d.root.CreateElement("name").SetText(s.Name)
	d.root.CreateElement("memory").SetText(strconv.Itoa(s.MemoryMiB << 10))
	os := d.root.SelectElement("os")
	os.CreateElement("kernel").SetText(s.Kernel)
	os.CreateElement("initrd").SetText(s.Initrd)

	// Some distributions need a recent processor, so it gets the best.
	virt, cpu := "qemu", element(`<cpu mode="maximum"/>`)
	if kvm && !s.Emulate {
		virt, cpu = "kvm", element(`<cpu mode="host-passthrough"/>`)
	}
	machine, console := "virt", "ttyAMA0"
	if arch == "amd64" {
		machine, console = "pc", "ttyS0"
		d.root.AddChild(element(`<features><acpi/><apic/></features>`))
		cpu.AddChild(element(`<feature policy="disable" name="la57"/>`)) // It slows emulation.
	}
	d.root.CreateAttr("type", virt)
	d.root.AddChild(cpu)
	os.SelectElement("type").CreateAttr("machine", machine)
	os.CreateElement("cmdline").SetText("console=" + console + " " + s.Cmdline)
	for _, disk := range s.Disks {
		d.devices.AddChild(scratchDisk(disk, d.freeName("vd")))
	}
	return d.String()
}

// scratchDisk spells out the whole chain, so that no format is probed.
func scratchDisk(disk vm.ScratchDisk, name string) *etree.Element {
	// An overlay need not outlast a power cut until it is synced for its commit.
	// A full host must fail the guest's write, and not pause it for ever.
	e := element(`<disk device="disk"><driver name="qemu" cache="unsafe" error_policy="report"/><target bus="virtio"/></disk>`)
	e.SelectElement("driver").CreateAttr("type", disk.Chain[0].Format)
	e.SelectElement("target").CreateAttr("dev", name)
	e.CreateElement("serial").SetText(disk.Serial)
	if disk.ReadOnly {
		e.CreateElement("readonly")
	}
	if disk.SectorSize != 0 {
		blockio := e.CreateElement("blockio")
		blockio.CreateAttr("logical_block_size", strconv.Itoa(disk.SectorSize))
		blockio.CreateAttr("physical_block_size", strconv.Itoa(disk.SectorSize))
	}
	at := e
	for _, layer := range disk.Chain {
		kind, key := "file", "file"
		if layer.Device {
			kind, key = "block", "dev"
		}
		at.CreateAttr("type", kind)
		at.CreateElement("source").CreateAttr(key, layer.Path)
		if at != e {
			at.CreateElement("format").CreateAttr("type", layer.Format)
		}
		at = at.CreateElement("backingStore")
	}
	return e
}

// ScratchSocket returns the host's end of a running scratch VM's port.
func ScratchSocket(live string) string {
	summary, _ := Summarize(live)
	for _, c := range summary.Channels {
		if c.Target.Name == protocol.ScratchPortName {
			return c.Source.Path
		}
	}
	return ""
}
