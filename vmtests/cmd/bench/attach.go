package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func init() { benchmarks["attach"] = benchAttach }

const attachDomain = `<domain type='qemu'><name>bench</name><memory unit='MiB'>384</memory>
<os><type arch='x86_64' machine='pc'>hvm</type></os>
<devices><disk type='file' device='disk'><driver name='qemu' type='qcow2'/><source file='%s'/><target dev='hda'/></disk></devices>
</domain>`

// benchAttach has both tools remove VMware's real tools from the same image,
// on the same compressed kernel. Each has built its appliance beforehand.
// vmprep also installs its agent, and commits an overlay.
func benchAttach(b *bench) {
	kernel, image, peer := lab.DebianKernel(b), lab.Debian.Disk(b), guestfsRoot(b)
	h := lab.StartHost(b, kernel.ScratchConfig(kernel.Vmlinuz))
	disk, file := filepath.Join(h.Dir, "disk.qcow2"), filepath.Join(h.Dir, "bench.xml")
	lab.Must(b, os.WriteFile(file, fmt.Appendf(nil, attachDomain, disk), 0o644))
	customize := func(args ...string) {
		lab.RootScript(b, h.Dir, inGuestfsRoot, append([]string{peer, kernel.Version, lab.Accel(), "virt-customize", "--no-network", "--format", "qcow2", "-a", "/mnt/disk.qcow2"}, args...)...)
	}
	freshDisk := func() {
		lab.Script(b, h.Dir, `rm -f disk.qcow2; qemu-img convert -f raw -O qcow2 "$1" disk.qcow2; sync disk.qcow2`, image)
		h.Give(disk)
	}
	removal := func(remove func()) float64 {
		freshDisk()
		took := seconds(remove)
		status := lab.Script(b, h.Dir, `qemu-img convert -f qcow2 -O raw disk.qcow2 check.raw; debugfs -R 'ls /usr/bin' check.raw; rm check.raw`)
		if strings.Contains(status, "vmtoolsd") || !strings.Contains(status, "dpkg") {
			b.Fatalf("open-vm-tools is still on the disk, or the disk is damaged")
		}
		return took
	}

	freshDisk()
	customize("--touch", "/warm")
	h.Vmprep("doctor") // It builds the initramfs.
	var ours, theirs, checks []float64
	for range 3 {
		theirs = append(theirs, removal(func() { customize("--uninstall", "open-vm-tools") }))
		ours = append(ours, removal(func() { h.Vmprep("attach", "-u", file) }))
		b.Logf("virt-customize %.1f s, vmprep %.1f s", theirs[len(theirs)-1], ours[len(ours)-1])
		detached := filepath.Join(h.Dir, "detached.xml")
		for range 5 {
			h.Vmprep("detach", "bench", "-o", detached)
			checks = append(checks, seconds(func() { h.Vmprep("attach", detached) }))
		}
		h.Virsh("undefine", "bench")
		lab.Must(b, os.Remove(detached))
	}
	b.note("virt-customize --uninstall open-vm-tools", median(theirs), "s")
	b.note("vmprep attach -u", median(ours), "s")
	b.atMost("time, vmprep / virt-customize", median(ours)/median(theirs), 0.6, "")
	b.atMost("attach from a valid inventory, with the define", 1000*median(checks), 200, "ms")
}

// inGuestfsRoot runs a program in the root at $1, with this folder at /mnt.
const inGuestfsRoot = `exec unshare --mount sh -euc '
	root=$1 version=$2 accel=$3; shift 3
	mount -t proc proc "$root/proc"
	mount --bind . "$root/mnt"
	if [ "$accel" = kvm ]; then touch "$root/dev/kvm"; mount --bind /dev/kvm "$root/dev/kvm"; fi
	exec chroot "$root" env -i PATH="$PATH" HOME=/root LIBGUESTFS_BACKEND=direct LIBGUESTFS_BACKEND_SETTINGS="force_$accel" \
		SUPERMIN_KERNEL_VERSION="$version" SUPERMIN_KERNEL="/boot/vmlinuz-$version" SUPERMIN_MODULES="/lib/modules/$version" "$@"' sh "$@"`

// guestfsRoot returns a Debian root with guestfs-tools. Installed on this
// machine, they would bring udev, mdadm and LVM's services.
func guestfsRoot(b *bench) string {
	kernel := lab.DebianKernel(b)
	return filepath.Join(lab.Cached(b, "guestfs", []string{kernel.Version}, func(dir string) {
		lab.RootScript(b, dir, `mkdir root; tar -xpf "$1" --numeric-owner -C root
			mkdir -p root/lib/modules; cp -a "$2"/lib/modules/* root/lib/modules; cp -a "$2"/boot/* root/boot`,
			lab.Bootstrap(b, "guestfs-tools"), kernel.Root)
	}), "root")
}
