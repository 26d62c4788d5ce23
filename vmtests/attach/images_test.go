package attach_test

import (
	_ "embed"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

var (
	//go:embed testdata/package.sh
	packageScript string
	//go:embed testdata/tree.sh
	treeScript string
	//go:embed testdata/layouts.sh
	layoutsScript string
)

func buildPackage(t *testing.T, dir, format, name, version, script string) {
	t.Helper()
	lab.Script(t, dir, packageScript, format, name, version, "1", dir, script)
}

// tree returns a tiny system that has monitor and backup at 1.0, Xen's tools,
// and no agent.
func tree(t *testing.T, format string) string {
	t.Helper()
	return filepath.Join(lab.Cached(t, "attach-"+format, []string{packageScript, treeScript}, func(dir string) {
		for _, name := range []string{"monitor", "backup", "xe-guest-utilities"} {
			buildPackage(t, dir, format, name, "1.0", "")
		}
		lab.RootScript(t, dir, treeScript, format, dir, lab.Extract(t, "policycoreutils", "selinux-utils"))
	}), "tree")
}

// bareDisk returns a raw disk that is one ext4 filesystem, of the dpkg tree.
func bareDisk(t *testing.T) string {
	t.Helper()
	root := tree(t, "deb")
	return filepath.Join(lab.Cached(t, "attach-bare", []string{root}, func(dir string) {
		lab.RootScript(t, dir, `mke2fs -q -t ext4 -d "$1" bare.raw 64M`, root)
	}), "bare.raw")
}

// editedDisk is like bareDisk, after a script has run in a copy of the tree.
func (h host) editedDisk(name, script string) string {
	h.t.Helper()
	disk := filepath.Join(h.Dir, name)
	lab.Must(h.t, os.WriteFile(disk, nil, 0o644))
	lab.RootScript(h.t, h.t.TempDir(), `cp -a "$1" tree; (cd tree; sh -ec "$3"); mke2fs -q -t ext4 -d tree "$2" 64M; rm -r tree`,
		tree(h.t, "deb"), disk, script)
	h.Give(disk)
	return disk
}

// builderTools are unpacked over the lean guest, which is quicker than
// bootstrapping another.
var builderTools = []string{
	"lvm2", "libdevmapper1.02.1", "libdevmapper-event1.02.1", "libaio1", "libedit2", "libbsd0",
	"xfsprogs", "libinih1", "liburcu8", "btrfs-progs", "liblzo2-2", "fdisk", "libfdisk1", "libreadline8",
	"dosfstools", "e2fsprogs", "libext2fs2", "libcom-err2",
}

const builderInit = `
mount -t ext4 /dev/vda /root && mount -t ext4 /dev/vdb /root/mnt
for dir in dev proc sys; do mount -o bind /$dir /root/$dir; done
chroot /root /bin/sh -e /mnt/layouts.sh
poweroff -f
`

// layouts returns the folder of the disks that testdata/layouts.sh makes, all
// in one boot.
func layouts(t *testing.T) string {
	t.Helper()
	kernel, deb, rpm := lab.DebianKernel(t), tree(t, "deb"), tree(t, "rpm")
	return lab.Cached(t, "attach-layouts", []string{layoutsScript, deb, rpm}, func(dir string) {
		lab.Must(t, os.WriteFile(filepath.Join(dir, "layouts.sh"), []byte(layoutsScript), 0o644))
		lab.RootScript(t, dir, `cp -a "$1" tools; cp -a "$2" tools/deb; cp -a "$3" tools/rpm; mv layouts.sh tools
			mke2fs -q -t ext4 -d tools tools.img 256M; rm -r tools`, lab.Extract(t, builderTools...), deb, rpm)
		lab.Script(t, dir, `truncate -s 340M mbr.raw; truncate -s 240M lvm1.raw lvm2.raw; truncate -s 160M btrfs.raw snapper.raw`)
		initrd := kernel.Initramfs(t, builderInit, "virtio_pci", "virtio_blk", "crc32c_generic", "ext4", "xfs", "btrfs",
			"dm_mod", "vfat", "nls_cp437", "nls_ascii", "nls_utf8")
		argv := []string{
			"qemu-system-x86_64", "-nodefaults", "-display", "none", "-serial", "stdio", "-no-reboot", "-m", "768", "-accel", lab.Accel(),
			"-kernel", kernel.Vmlinux, "-initrd", initrd, "-append", lab.KernelArgs + " security=none panic=-1 layout_builder",
			"-drive", "if=virtio,format=raw,snapshot=on,file=" + lab.Lean.Disk(t),
			"-drive", "if=virtio,format=raw,snapshot=on,file=tools.img",
		}
		for _, disk := range []string{"mbr", "lvm1", "lvm2", "btrfs", "snapper"} {
			argv = append(argv, "-drive", "if=virtio,format=raw,cache=unsafe,file="+disk+".raw")
		}
		if console := lab.Script(t, dir, `"$@"; rm -f tools.img`, argv...); !strings.Contains(console, "the layouts are made") {
			t.Fatalf("the builder failed:\n%s", lab.Tail(console, 40))
		}
	})
}
