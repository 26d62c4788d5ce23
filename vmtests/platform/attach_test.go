package platform

import (
	"path/filepath"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// The same guests make the same move while they are stopped.
func TestAttachMovesToVirtio(t *testing.T) {
	for builder, root := range map[string]lab.Drive{"initramfs-tools": {Dev: "hda", Bus: "ide"}, "dracut": {Dev: "sda", Bus: "sata"}} {
		t.Run(builder, func(t *testing.T) {
			t.Parallel()
			kernel := lab.DebianKernel(t)
			host := lab.StartHost(t, kernel.ScratchConfig(kernel.Vmlinux))
			vm := host.Define(lab.Guest{BootDisk: bootDisk(t, builder), Root: root, Devices: e1000})
			file := filepath.Join(vm.Dir, "detached.xml")

			// A .link file names its card by driver, so the name needs a pin.
			host.Vmprep("detach", vm.Name, "-o", file)
			t.Log(host.Vmprep("attach", "-u", "--platform", "3", file))

			vm.Start()
			wantHardware(t, vm, "virtio-pci", "virtio_net")
		})
	}
}
