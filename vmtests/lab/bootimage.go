package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A BootImage is the recipe for a Debian guest that boots by its own GRUB.
// What is quick and harmless happens in a chroot. Partitioning and bootloaders
// are kept away from this machine, and run in an installer VM.
type BootImage struct {
	Name     string
	Release  Release
	Packages []string
	// Modules gives the guest the lab's kernel, with these modules. Without
	// them, one of the packages must be a kernel.
	Modules []string
	// Setup is a shell script run in the chroot, with guest/ at /lab. Its
	// arguments are the kernel's version and [KernelArgs].
	Setup string
	// Layout is nil for one IDE disk with an ext4 root in its first partition
	// and swap in its second.
	Layout *Layout
	// Install is a shell script run in the installer VM, in the final root.
	// It must install GRUB.
	Install string
}

// A Layout spreads a [BootImage] over blank disks.
type Layout struct {
	// Disks holds QEMU's -device options for each disk and its controller.
	// The disks' drives are named disk0, disk1 and so on.
	Disks [][]string
	// Modules are those that the installer needs for the disks and filesystems.
	Modules []string
	// Script makes the filesystems and mounts them under /mnt. It runs in the
	// installer VM, with udev and the image's own programs.
	Script string
}

// An Installation is a [BootImage] that has been built.
type Installation struct {
	// Disks are raw files. The first is the one to boot from.
	Disks []string
	// Log is all that the installer VM printed.
	Log string
}

// assemble runs Setup, and packs the tree as ext4 into the file $3, at the
// offset $4. The chroot sees none of this machine's disks, and no network.
const assemble = `
mkdir root; tar -xpf "$1" --numeric-owner -C root
cp -r extra/guest root/lab; chmod +x root/lab/*
[ ! -d extra/lib ] || { cp -r extra/lib/modules root/lib/; cp extra/boot/* root/boot/; }
unshare --mount --net --pid --fork --mount-proc=root/proc chroot root sh -eu /lab/setup "$(ls root/lib/modules)" "$2"
mke2fs -q -t ext4 -E offset="$4",lazy_itable_init=0,lazy_journal_init=0 -d root "$3" 1920M
rm -rf --one-file-system root extra
chmod 666 ./*.img`

// The installer VM's process 1 is installerStart, then partitionInPlace or
// copyToLayout, which set $root, and then installerEnd.
const (
	installerStart = `
trap '/bin/busybox poweroff -f' EXIT
set -e
bind() { for dir in dev proc sys run; do mount --bind /$dir "$1/$dir"; done; }
inside() { chroot "$1" /usr/bin/env PATH=/usr/sbin:/usr/bin SYSTEMD_IGNORE_CHROOT=1 /bin/sh -euc "$2"; }
mkdir -p /run; mount -t tmpfs tmpfs /run
`
	partitionInPlace = `
until [ -b /dev/sda ]; do sleep 0.05; done
printf '%s\n' o n p 1 2048 3934207 n p 2 3934208 4194303 a 1 w | fdisk -u /dev/sda >/dev/null
mkswap /dev/sda2
root=/root
mount -t ext4 /dev/sda1 $root
`
	copyToLayout = `
until [ -b /dev/vda ]; do sleep 0.05; done
mount -t ext4 /dev/vda /root
bind /root
inside /root '/lib/systemd/systemd-udevd --daemon; udevadm trigger --action=add --subsystem-match=block; udevadm settle
	sh -eu /lab/layout; udevadm settle
	tar -c --xattrs --one-file-system -C / . | tar -xp --xattrs --xattrs-include="*" --numeric-owner -C /mnt'
root=/root/mnt
`
	installerEnd = `
bind $root
inside $root '. /lab/install'
kill -KILL -1 || true
sync; umount -a -r || true
echo ` + installed
	installed = "the guest is installed"
)

// Build returns the image's disks, building them if need be.
func (img BootImage) Build(t T) Installation {
	t.Helper()
	kernel := DebianKernel(t)
	disks := []string{"disk0.img"}
	if img.Layout != nil {
		for i := 1; i < len(img.Layout.Disks); i++ {
			disks = append(disks, fmt.Sprintf("disk%d.img", i))
		}
	}
	recipe := slices.Concat(img.Packages, img.Modules, guestRecipe(t), []string{
		kernel.Version, KernelArgs, string(img.Release), img.Setup, fmt.Sprint(img.Layout), img.Install,
		assemble, installerStart, partitionInPlace, copyToLayout, installerEnd,
	})
	dir := Cached(t, img.Name, recipe, func(dir string) {
		Script(t, dir, `truncate -s 2G "$@"`, disks...)
		img.assemble(t, dir, kernel)
		img.install(t, dir, kernel)
		RootScript(t, dir, "rm -f tree.img; chmod 644 ./*.img")
	})
	for i, name := range disks {
		disks[i] = filepath.Join(dir, name)
	}
	log, err := os.ReadFile(filepath.Join(dir, "install.log"))
	Must(t, err)
	return Installation{Disks: disks, Log: string(log)}
}

func (img BootImage) assemble(t T, dir string, kernel Kernel) {
	t.Helper()
	extra := filepath.Join(dir, "extra")
	Must(t, os.CopyFS(extra, guestFiles))
	scripts := map[string]string{"setup": img.Setup, "install": img.Install}
	file, offset := "disk0.img", "1048576"
	if img.Layout != nil {
		scripts["layout"] = img.Layout.Script
		file, offset = "tree.img", "0"
	}
	for name, script := range scripts {
		Must(t, os.WriteFile(filepath.Join(extra, "guest", name), []byte(script), 0o644))
	}
	if len(img.Modules) > 0 {
		kernel.CopyModules(t, extra, img.Modules...)
		Script(t, extra, `mkdir boot; cp "$1"/boot/vmlinuz-* "$1"/boot/config-* boot/`, kernel.Root)
	}
	RootScript(t, dir, assemble, img.Release.Bootstrap(t, img.Packages...), KernelArgs, file, offset)
}

func (img BootImage) install(t T, dir string, kernel Kernel) {
	t.Helper()
	const raw = ",format=raw,cache=unsafe"
	prepare, modules := partitionInPlace, []string{"ata_piix"}
	hardware := []string{"-drive", "if=ide,file=disk0.img" + raw}
	if img.Layout != nil {
		prepare, modules = copyToLayout, append([]string{"virtio_pci", "virtio_blk"}, img.Layout.Modules...)
		hardware = []string{"-drive", "if=none,id=tree,file=tree.img" + raw, "-device", "virtio-blk-pci,drive=tree"}
		for i, devices := range img.Layout.Disks {
			hardware = append(hardware, "-drive", fmt.Sprintf("if=none,id=disk%d,file=disk%[1]d.img", i)+raw)
			for _, device := range devices {
				hardware = append(hardware, "-device", device)
			}
		}
	}
	initramfs := kernel.Initramfs(t, installerStart+prepare+installerEnd, append([]string{"sd_mod", "crc32c_generic", "ext4"}, modules...)...)
	log := Script(t, dir, `timeout 1800 qemu-system-x86_64 "$@" 2>&1 </dev/null | tee install.log`, append(hardware,
		"-accel", Accel(), "-m", "1024", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", kernel.Vmlinux, "-initrd", initramfs, "-append", KernelArgs+" panic=-1")...)
	if !strings.Contains(log, installed) {
		t.Fatalf("install %s:\n%s", img.Name, Tail(log, 40))
	}
}
