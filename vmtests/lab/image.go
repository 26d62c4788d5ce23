package lab

import (
	"embed"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed guest
var guestFiles embed.FS

// GuestFiles holds guest/, for tests that assemble a disk of their own.
func GuestFiles() fs.FS { return guestFiles }

// An Image is the recipe for a Debian guest: one ext4 filesystem, labelled
// "root", that boots from the lab's kernel.
type Image struct {
	Name     string
	Packages []string
	// Modules are kernel modules beyond those for the usual devices.
	Modules []string
	// Setup is a shell script run in the new root, with guest/ at /lab.
	Setup string
}

// Debian has systemd, udev, qemu-guest-agent and VMware's real tools.
var Debian = Image{
	Name:     "debian",
	Packages: []string{"apt", "systemd-sysv", "udev", "kmod", "dbus", "qemu-guest-agent", "open-vm-tools"},
	Setup:    "sh /lab/setup-systemd",
}

// Lean boots in seconds, with busybox as init and no udev. It has the real
// dpkg and qemu-guest-agent, and a stand-in for Xen's xe-guest-utilities whose
// removal runs /etc/on-remove. It runs /etc/on-boot and /etc/rc2.d/S*.
var Lean = Image{
	Name:     "lean",
	Packages: []string{"qemu-guest-agent"},
	Setup:    "sh /lab/setup-lean",
}

// What the initramfs needs to find the root on any bus, and what else a
// guest's devices need.
var (
	bootModules  = []string{"ata_piix", "ahci", "sd_mod", "virtio_pci", "virtio_blk", "virtio_scsi", "crc32c_generic", "ext4"}
	guestModules = []string{"sr_mod", "isofs", "nls_utf8", "virtio_console", "vmw_vsock_virtio_transport", "virtio_net", "e1000", "button", "evdev"}
)

// Disk returns the path of the image's raw disk, building it if need be.
func (img Image) Disk(t T) string {
	t.Helper()
	kernel, modules := DebianKernel(t), slices.Concat(guestModules, img.Modules)
	recipe := slices.Concat([]string{kernel.Version, img.Setup, strings.Join(modules, " ")}, img.Packages, guestRecipe(t))
	dir := Cached(t, img.Name, recipe, func(dir string) {
		extra := filepath.Join(dir, "extra")
		Must(t, os.CopyFS(extra, guestFiles))
		kernel.CopyModules(t, extra, append(modules, bootModules...)...)
		RootScript(t, dir, `mkdir root; tar -xpf "$1" --numeric-owner -C root
			cp -r extra/guest root/lab; chmod +x root/lab/*
			cp -r extra/lib/modules root/lib/
			chroot root sh -euc "$2"
			mke2fs -q -t ext4 -L root -E lazy_itable_init=0,lazy_journal_init=0 -d root disk.img 2G
			rm -rf --one-file-system root extra`,
			Bootstrap(t, append([]string{"busybox-static"}, img.Packages...)...), img.Setup)
	})
	return filepath.Join(dir, "disk.img")
}

// guestRecipe returns the contents of guest/, on which every image depends.
func guestRecipe(t T) (recipe []string) {
	t.Helper()
	Must(t, fs.WalkDir(guestFiles, "guest", func(path string, _ fs.DirEntry, err error) error {
		data, _ := guestFiles.ReadFile(path)
		recipe = append(recipe, string(data))
		return err
	}))
	return recipe
}
