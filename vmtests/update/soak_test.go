//go:build soak

package update

import (
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func TestSoakHostLifeUnderUEFI(t *testing.T) { hostLife(t, uefi, bios) }

// installed returns a machine, logged in, that was installed after a
// network boot and has been lived in.
func installed(t *testing.T, pub *publisher, release string) *machine {
	m := newMachine(t, pub, bios)
	m.powerOn("-kernel", pub.path("pxe/vmlinuz"), "-initrd", pub.path("pxe/initrd.img"),
		"-append", "vmprep.bundle="+bundleURL(release)+" --- "+lab.KernelArgs)
	m.install()
	m.powerOn()
	m.comesUp(release)
	m.moveIn()
	return m
}

func TestSoakBrokenReleases(t *testing.T) {
	pub := newPublisher(t)
	m := installed(t, pub, "2")
	m.run("echo color=blue >/etc/site.conf")
	m.run(`echo 'set site_args="$site_args vmprep.deadline=20"' >>/boot/grub/site.cfg`)
	for _, c := range []struct{ release, script, console, code string }{
		{"3-hang", `program sbin/init 'echo hanging; exec /bin/busybox sleep 9999'`, "hanging", "UPDATE_BOOT_FAILED"},
		{"3-migration", `program usr/lib/vmprep/migrations/2-fails 'echo ruined >etc/site.conf; exit 1'`, "failed its trial", "CONFIG_MIGRATION_FAILED"},
		{"3-nokernel", `rm boot/vmlinuz`, "cannot be loaded", "UPDATE_BOOT_FAILED"},
	} {
		m.step(c.release)
		pub.broken(c.release, c.script)
		m.apply(c.release, "--restart now")
		m.grubStarts(c.release)
		m.expect(c.console)
		m.fellBack(c.release, c.code)
	}
}

// The guest is real, under the host's own libvirt. It has no system to hear a
// request to shut down, so it is saved.
func TestSoakGuestIsCarriedAcrossAndBack(t *testing.T) {
	m := installed(t, newPublisher(t), "1")
	m.run(`printf '[timeouts]\nshutdown = "2s"\n' >>/etc/vmprep/vmprep.toml`)
	m.run(`echo "<domain type='qemu'><name>web01</name><memory unit='MiB'>16</memory><os><type>hvm</type></os></domain>" >/tmp/web01.xml`)
	m.run("virsh define /tmp/web01.xml && virsh start web01")
	guestIsBack := func(release string) {
		m.comesUp(release)
		m.keptEverything(release)
		m.run("while [ -e /var/lib/vmprep/parked-guests.json ]; do sleep 0.5; done")
		m.shows("virsh domstate web01 --reason", "running (restored)")
	}
	m.step("upgrade")
	m.apply("2", "--restart now")
	guestIsBack("2")
	m.step("roll back")
	m.run("vmprep update rollback && vmprep update restart")
	guestIsBack("1")
}
