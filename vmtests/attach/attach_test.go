package attach_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func TestEachVerdict(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	disk := h.copyDisk(bareDisk(t), "web.raw")
	file := h.domain("web", disk)
	cat := func(path string) string {
		return lab.Script(t, "/", `debugfs -R "cat $2" "$1" 2>/dev/null`, disk, path)
	}
	wantSameBytes := unchanged(t, disk)

	// A stranger is read, shown and refused.
	out, exit := h.TryVmprep("attach", file)
	wantText(t, out, "PACKAGE GUEST HOST VERDICT", "monitor 1.0-1 1.1-1 older", "backup 1.0-1 1.0-1 same", "extra - 1.0-1 optional",
		"xe-guest-utilities 1.0-1 - obsolete", " missing", "ATTACH_PACKAGES_DIFFER")
	if exit != 1 {
		t.Errorf("exit code %d", exit)
	}

	// A script that fails after the old tools are gone leaves no trace.
	h.offer("deb", "monitor", "1.1", "rm /etc/passwd; sync; echo no licence; exit 1")
	wantText(t, h.attach("PAYLOAD_INSTALL_FAILED", "-u", file).Error.Output, "no licence")
	wantSameBytes()
	h.wantOnly()

	h.offer("deb", "monitor", "1.1", upgraded)
	h.attach("updated", "-u", file).want("disks", onArrival)
	h.wantOnly("web")
	for path, want := range map[string]string{
		"/etc/monitor.conf": "edited by the administrator", "/usr/share/monitor": "1.1", "/var/monitor-script": "ran",
		"/usr/share/xe-guest-utilities": "", "/usr/share/extra": "",
	} {
		if got := cat(path); got != want {
			t.Errorf("%s holds %q, want %q", path, got, want)
		}
	}
	lab.Script(t, "/", `e2fsck -fn "$1"; ! dumpe2fs -h "$1" | grep needs_recovery`, disk)
	h.attach("VM_EXISTS", file)

	// From here on its inventory is enough.
	wantSameBytes = unchanged(t, disk)
	file = h.detach("web")
	h.wantOnly()
	h.attach("attached", file).want("inventory", afterUpdate)
	h.detach("web")
	h.attach("updated", "-U", "-n", file)

	h.offer("deb", "monitor", "1.1~rc1", "")
	h.attach("ATTACH_GUEST_NEWER", "-u", file)
	h.offer("deb", "backup", "1:0.1", "")
	h.attach("ATTACH_GUEST_MIXED", "-U", file)
	future := filepath.Join(h.Dir, "future.xml")
	lab.Script(t, "/", `sed 's/platform_version="0"/platform_version="9"/' "$1" >"$2"`, file, future)
	h.attach("VM_HOST_INCOMPATIBLE_VIRTUAL_HARDWARE_PLATFORM_VERSION", "-u", future)
	h.wantOnly()
	h.attach("attached", "-F", file)
	h.offer("deb", "monitor", "1.1", upgraded)
	h.offer("deb", "backup", "1.0", "")
	file = h.detach("web")
	wantSameBytes()

	h.attach("updated", "-U", file)
	if got := cat("/usr/share/extra"); got != "1.0" {
		t.Errorf("-U left extra at %q", got)
	}
	wantText(t, h.Vmprep("log", "web"), "removed xe-guest-utilities", lab.Run(t, "id", "-un")+" detached the VM", "installed extra")
}

func TestMBRWithXFSAndRPMRaisedToVirtio(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	// The disk is the top of a chain, of which only it may be written.
	base := h.copyDisk(filepath.Join(layouts(t), "mbr.raw"), "template.raw")
	disk := filepath.Join(h.Dir, "db.qcow2")
	lab.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", base, "-F", "raw", disk)
	defer unchanged(t, base)()

	r := h.attach("updated", "-u", "--platform", "3", h.domain("db", disk))
	r.want("disks", onArrival)
	wantText(t, strings.Join(r.Changes, "\n"), "installed monitor 1.1-1", "named disks by UUID in /etc/fstab", "gave SELinux labels")
	wantText(t, h.Virsh("dumpxml", "db"), "dev='vda' bus='virtio'", "model type='virtio'", "org.vmprep.0", `platform_version="3"`)

	h.Vmprep("rollback", "db", "--restart", "never", "--wait")
	wantText(t, h.Virsh("dumpxml", "db"), "dev='hda' bus='ide'", "model type='e1000'")
	h.wantUpdated("db", disk)
	h.wantLabelled("db")
}

func TestBtrfsSubvolumes(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	disk := h.copyDisk(filepath.Join(layouts(t), "btrfs.raw"), "app.qcow2")
	out := h.Vmprep("attach", "-u", h.domain("app", disk))
	wantText(t, out, "the root is /dev/sda1 @, on btrfs", "updated and attached")
	wantNoSearch(t, out)
	h.wantUpdated("app", disk)
	h.wantLabelled("app")
}

// slowCommit stands in for qemu-img. While the file slow is beside it, a
// commit to the second disk crawls.
const slowCommit = `#!/bin/sh
PATH=${PATH#*:}
case "$*" in commit*disk1.qcow2*) [ ! -e "${0%/*}/slow" ] || set -- "$@" -r 65536 ;; esac
exec qemu-img "$@"
`

func TestLVMOnTwoDisksWithAnInterruptedCommit(t *testing.T) {
	bin := t.TempDir()
	lab.Must(t, os.WriteFile(filepath.Join(bin, "qemu-img"), []byte(slowCommit), 0o755))
	lab.Must(t, os.WriteFile(filepath.Join(bin, "slow"), nil, 0o644))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	h := startHost(t)
	first, second := h.copyDisk(filepath.Join(layouts(t), "lvm1.raw"), "erp1.qcow2"), h.copyDisk(filepath.Join(layouts(t), "lvm2.raw"), "erp2.raw")
	file := h.domain("erp", first, second)
	killWhen := func(what string, now func() bool) {
		log := filepath.Join(h.Dir, "attach.log")
		lab.ShowOnFailure(t, "attach", log)
		client := lab.Background(t, h.Command(t.Context(), "attach", "-u", file), log)
		lab.Eventually(t, what, func() bool { return now() || client.Exited() })
		if client.Exited() {
			t.Fatalf("the attach ended before %s", what)
		}
		h.Agent.Kill()
	}

	// Before the commit, a kill is undone.
	wantSameBytes := unchanged(t, first, second)
	killWhen("the scratch VM", func() bool { return strings.Contains(h.Virsh("list"), "running") })
	h.StartAgent()
	lab.Eventually(t, "the next agent to clear up", func() bool { return len(h.jobs()) == 0 })
	h.wantOnly()
	wantSameBytes()

	// During it, with one disk done and the other in part, it is finished.
	before := lab.Run(t, "stat", "-c", "%y", second)
	killWhen("the commit", func() bool { return lab.Run(t, "stat", "-c", "%y", second) != before })
	overlay := filepath.Join(h.jobs()[0], "disk1.qcow2")
	lab.Eventually(t, "qemu-img to die too", func() bool {
		return lab.Script(t, "/", `qemu-img compare -q -f qcow2 -F raw "$1" "$2" 2>/dev/null && echo 0 || echo $?`, overlay, second) == "1"
	})

	// While it cannot be, the disks are kept from use.
	lab.Must(t, os.Remove(filepath.Join(bin, "slow")))
	lab.Must(t, os.Rename(second, second+".away"))
	h.StartAgent()
	h.attach("ATTACH_COMMIT_UNFINISHED", "-F", file)
	lab.Must(t, os.Rename(second+".away", second))
	wantText(t, strings.Join(h.attach("updated", "-u", file).Notes, " "), "interrupted")
	h.wantOnly("erp")
	lab.Run(t, "qemu-img", "check", "-f", "qcow2", first)
	h.wantUpdated("erp", first, second)
	h.wantLabelled("erp")
}

func TestAGuestBootsWithTheAgentThatItWasGivenOffline(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	vm := h.Define(lab.Guest{Name: "lean"})
	file := h.detach("lean")
	h.attach("ATTACH_PACKAGES_DIFFER", file).want("inventory", map[string]string{
		"vmprep-guest": "missing", "xe-guest-utilities": "obsolete", "monitor": "optional", "backup": "optional", "extra": "optional",
	})
	h.attach("updated", "-u", "--platform", "2", file)

	vm.Start()
	lab.Eventually(t, "the service to answer", func() bool { return h.Status(vm).Channel == "virtio-serial" })
	vm.Exec("test ! -e /usr/sbin/xe-daemon; test -z \"$(dpkg --audit)\"; test ! -e /usr/share/extra")
	if s := h.Status(vm); s.PlatformVersion != 2 || !s.AutoUpdateDrivers {
		t.Errorf("status: %+v", s)
	}
}
