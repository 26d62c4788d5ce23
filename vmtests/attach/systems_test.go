package attach_test

import (
	"maps"
	"path/filepath"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func TestAnUnknownInitGoesWithoutTheService(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	disk := h.editedDisk("runit.raw", "rm -r etc/init.d etc/rc2.d")
	want := func(r report, source string, verdicts map[string]string) {
		t.Helper()
		verdicts = maps.Clone(verdicts)
		verdicts["vmprep-guest"] = "unsupported"
		if r.want(source, verdicts); len(r.Warnings) != 1 || r.Warnings[0].Code != "GUEST_INIT_UNKNOWN" {
			t.Errorf("warnings: %+v", r.Warnings)
		}
	}
	want(h.attach("updated", "-u", h.domain("runit", disk)), "disks", onArrival)
	want(h.attach("attached", h.detach("runit")), "inventory", afterUpdate)
}

func TestAGuestWithAnOldKernelIsRefusedBeforeItsProgramsRun(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	// A query of the packages would fail with another code.
	disk := h.editedDisk("el6.raw", `rm etc/os-release boot/grub/grub.cfg; echo broken >var/lib/dpkg/status
		echo 'CentOS release 6.10 (Final)' >etc/redhat-release
		touch boot/vmlinuz-2.6.32-754.el6.x86_64
		printf 'default=0\ntitle CentOS 6\n\tkernel /vmlinuz-2.6.32-754.el6.x86_64 ro\n' >boot/grub/grub.conf`)
	defer unchanged(t, disk)()
	file := h.domain("el6", disk)
	wantText(t, h.attach("GUEST_KERNEL_TOO_OLD", "-u", file).Error.Cause, "CentOS release 6.10 (Final) starts Linux 2.6.32-754")
	h.attach("attached", "-F", file)
}

func TestSnappersLayout(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	disk := h.copyDisk(filepath.Join(layouts(t), "snapper.raw"), "sles.qcow2")
	out := h.Vmprep("attach", "-u", h.domain("sles", disk))
	lab.Contains(t, out, "the root is /dev/sda1 @/.snapshots/1/snapshot, on btrfs", "updated and attached")
	wantNoSearch(t, out)
	h.wantLabelled("sles")
}
