//go:build soak

package attach_test

import (
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// openRC starts its services as Alpine does: busybox's init runs OpenRC.
var openRC = lab.Image{
	Name:     "openrc",
	Packages: []string{"qemu-guest-agent", "openrc"},
	Setup:    `sh /lab/setup-lean; rm -f /etc/runlevels/*/*; echo '/sbin/openrc sysinit; /sbin/openrc default' >/etc/on-boot`,
}

// likeAlpine leaves of the tree what Alpine's root has: busybox, OpenRC's folders,
// no merged /usr, no /usr/local, and a kernel with no version in its name.
const likeAlpine = `
rm -r bin sbin lib lib64 usr/* var/lib/dpkg etc/rc2.d etc/selinux boot/*
mkdir -p bin sbin usr/bin lib/apk/db lib/modules/6.6.1-0-virt etc/runlevels/default
cp /bin/busybox bin
ln -s /bin/busybox bin/sh
ln -s /bin/busybox sbin/init
ln -s ../run var/run
touch sbin/openrc-run boot/vmlinuz-virt boot/initramfs-virt
printf 'P:busybox\nV:1.36.1-r29\nA:x86_64\n' >lib/apk/db/installed
printf '/dev/sda / ext4 rw 0 1\n/dev/cdrom /media/cdrom iso9660 noauto,ro 0 0\ntmpfs /tmp tmpfs nosuid,nodev 0 0\n' >etc/fstab`

func TestSoakARootLikeAlpines(t *testing.T) {
	h := startHost(t)
	disk := h.editedDisk("alpine.raw", likeAlpine)
	h.attach("updated", "-u", h.domain("alpine", disk)).want("disks", map[string]string{"vmprep-guest": "missing"})
	lab.Contains(t, lab.Run(t, "debugfs", "-R", "stat /etc/runlevels/default/vmprep-guest", disk), "/etc/init.d/vmprep-guest")
}

func TestSoakOpenRC(t *testing.T) {
	h := startHost(t)
	vm := h.Define(lab.Guest{Name: "openrc", Image: &openRC})
	h.attach("updated", "-u", "--platform", "2", h.detach("openrc"))
	vm.Start()
	lab.Eventually(t, "the service to answer", func() bool { return h.Status(vm).Channel == "virtio-serial" })
	vm.Exec("rc-service vmprep-guest status; test ! -e /etc/rc2.d/S90vmprep-guest")

	const another = `now=$(pidof vmprep-guest) && test "$now" != "$(cat /run/before)" && test "${now% *}" = "$now"`
	vm.Exec("pidof vmprep-guest >/run/before; kill -KILL $(cat /run/before)")
	vm.WaitFor(another)

	vm.Exec("pidof vmprep-guest >/run/before; /usr/local/sbin/vmprep-guest service install")
	vm.WaitFor(another)

	vm.Exec("/usr/local/sbin/vmprep-guest service uninstall")
	if left := vm.Exec("pidof vmprep-guest supervise-daemon || find /etc /usr/local -name 'vmprep*'"); left != "" {
		t.Errorf("left behind: %s", left)
	}
}
