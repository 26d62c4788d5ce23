package platform

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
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

// assemble fills the disk's first partition, which does not exist yet. The
// chroot sees none of this machine's disks.
const assemble = `
mkdir root; tar -xpf "$1" --numeric-owner -C root
cp -r extra/guest root/lab; chmod +x root/lab/*
cp -r extra/lib/modules root/lib/
cp "$2"/boot/vmlinuz-* "$2"/boot/config-* root/boot/
unshare --mount --pid --fork --mount-proc=root/proc chroot root sh -euc "$3" sh "$4" "$5"
truncate -s 1G disk.img
mke2fs -q -t ext4 -E offset=1048576,lazy_itable_init=0,lazy_journal_init=0 -d root disk.img 960M
rm -rf --one-file-system root extra
chmod 666 disk.img`

// installGRUB is process 1 of a VM, because partitioning and bootloaders are
// kept away from the machine that runs the tests.
const installGRUB = `
trap 'poweroff -f' EXIT
set -e
until [ -b /dev/sda ]; do sleep 0.05; done
printf '%s\n' o n p 1 2048 1968127 n p 2 1968128 2097151 a 1 w | fdisk -u /dev/sda >/dev/null
mkswap /dev/sda2
mount -t ext4 /dev/sda1 /root
for dir in dev proc sys; do mount --bind /$dir /root/$dir; done
chroot /root /bin/sh -ec 'export PATH=/usr/sbin:/usr/bin
	grub-install --target=i386-pc --locales= --fonts= --themes= /dev/sda
	[ -e /boot/grub/grub.cfg ] || grub-mkconfig -o /boot/grub/grub.cfg'
umount /root/dev /root/proc /root/sys /root
echo GRUB is installed
`

// bootDisk returns a disk that boots by GRUB, and whose initramfs is made by
// builder and has no virtio.
func bootDisk(t *testing.T, builder string) string {
	t.Helper()
	kernel := lab.DebianKernel(t)
	setup := contents(t, os.DirFS("testdata"), "common", builder)
	labFiles, err := fs.Glob(lab.GuestFiles(), "guest/*")
	lab.Must(t, err)
	recipe := []string{
		kernel.Version, lab.KernelArgs, strings.Join(packages, " "), strings.Join(modules, " "),
		contents(t, lab.GuestFiles(), labFiles...), setup, assemble, installGRUB,
	}
	dir := lab.Cached(t, "grub-"+builder, recipe, func(dir string) {
		extra := filepath.Join(dir, "extra")
		lab.Must(t, os.CopyFS(extra, lab.GuestFiles()))
		kernel.CopyModules(t, extra, modules...)
		lab.RootScript(t, dir, assemble, lab.Bootstrap(t, packages...), kernel.Root, setup, kernel.Version, lab.KernelArgs)

		console := lab.Script(t, dir, `timeout 300 qemu-system-x86_64 -accel "$4" -m 384 \
			-nodefaults -display none -serial stdio -no-reboot -kernel "$1" -initrd "$2" -append "$3 panic=-1" \
			-drive file=disk.img,format=raw,if=ide,cache=unsafe`,
			kernel.Vmlinux, kernel.Initramfs(t, installGRUB, "ata_piix", "sd_mod", "crc32c_generic", "ext4"), lab.KernelArgs, lab.Accel())
		if !strings.Contains(console, "GRUB is installed") {
			t.Fatalf("install GRUB:\n%s", lab.Tail(console, 40))
		}
		lab.RootScript(t, dir, "chmod 644 disk.img")
	})
	return filepath.Join(dir, "disk.img")
}

func contents(t *testing.T, files fs.FS, names ...string) string {
	t.Helper()
	var all []byte
	for _, name := range names {
		data, err := fs.ReadFile(files, name)
		lab.Must(t, err)
		all = append(all, data...)
	}
	return string(all)
}
