package platform

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// One set of packages serves both guests, so that it is fetched only once.
var packages = []string{
	"busybox-static", "qemu-guest-agent", "udev", "mount", "grub2-common", "grub-pc-bin",
	"initramfs-tools-core", "lz4", "dracut-core", "rpm",
}

var modules = []string{
	"ata_piix", "ahci", "sd_mod", "sr_mod", "crc32c_generic", "ext4", "isofs", "nls_utf8", "button", "evdev", "e1000",
	"virtio_pci", "virtio_blk", "virtio_scsi", "virtio_net", "virtio_console",
}

const installGRUB = `grub-install --target=i386-pc --locales= --fonts= --themes= /dev/sda
[ -e /boot/grub/grub.cfg ] || grub-mkconfig -o /boot/grub/grub.cfg`

// bootDisk returns a disk that boots by GRUB, and whose initramfs is made by
// builder and has no virtio.
func bootDisk(t *testing.T, builder string) string {
	t.Helper()
	image := lab.BootImage{Name: "grub-" + builder, Packages: packages, Modules: modules, Install: installGRUB}
	for _, name := range []string{"common", builder} {
		script, err := os.ReadFile(filepath.Join("testdata", name))
		lab.Must(t, err)
		image.Setup += string(script)
	}
	return image.Build(t).Disks[0]
}
