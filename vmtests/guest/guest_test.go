package guest

import (
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/release"
	"github.com/vmprep/vmprep/vmtests/lab"
)

const (
	later = "900.0.0"
	// brokenAgent can run an update, but its service dies at once.
	brokenAgent = `#!/bin/sh
case $1 in
version) echo vmprep-guest 901.0.0 ;;
service) exit 1 ;;
*) exec ` + builtAgent + ` "$@" ;;
esac
`
	// killOnce ends the agent and dpkg in the middle of the first removal.
	killOnce = `[ -e /killed ] || { touch /killed; kill -9 $(cat /run/vmprep-guest.lock) $PPID; }`
	// hardened mounts noexec all that a hardening guide would. dpkg runs its
	// packages' scripts from its own folder, so that one is spared.
	hardened = `mount --bind /var/lib/dpkg /var/lib/dpkg
		for dir in /var /tmp /usr/local; do mount --rbind $dir $dir; done
		for dir in /var /tmp /usr/local /run; do mount -o remount,bind,noexec $dir; done`
	// logIn records a login on the console, whose output the lab keeps.
	logIn = `printf '[7] [%05d] [S0  ] [alice   ] [ttyS0       ] [                    ] [0.0.0.0        ] [2026-01-01T00:00:00,000000+00:00]\n' 1 |
		utmpdump -r >/run/utmp; who | grep alice`
)

// A boot costs more than all else, so each test is one guest's whole story.

func TestAGuestWithSysVInit(t *testing.T) {
	var (
		prep   = newDisc(t, release.Version, thisAgent(t), protocol.Plan{WarnSeconds: 1})
		good   = newDisc(t, later, agentOfRelease(t, later), protocol.Plan{})
		broken = newDisc(t, "901.0.0", []byte(brokenAgent), protocol.Plan{})
	)
	t.Parallel()
	h := boot(t, &lab.Lean, map[string][]byte{"/etc/on-remove": []byte(killOnce)})

	t.Log("Without its disc, a run changes nothing.")
	h.Exec("touch /run/before")
	if out, code := h.TryExec(builtAgent + " run"); code != 1 || !strings.Contains(out, "DISC_NOT_FOUND") {
		t.Fatalf("the run exited with %d: %s", code, out)
	}
	if changed := h.Exec("find / /run -xdev -cnewer /run/before ! -path /run ! -path '/run/lab-*'"); changed != "" || len(h.heard) > 0 {
		t.Fatalf("it changed %q and said %v", changed, h.heard)
	}

	t.Log("A run that is killed resumes, and warns the user who is logged in.")
	h.Virsh("change-media", "hdc", prep.path, "--insert", "--live")
	h.WaitFor("mount -r -t iso9660 /dev/sr0 /mnt")
	if out, code := h.TryExec("sh /mnt/vmprep.sh"); code != 137 {
		t.Fatalf("the run exited with %d: %s", code, out)
	}
	// A process whose folder is on the disc makes the eject harder.
	h.Exec(logIn + "; cd /mnt; sleep 999 & sh vmprep.sh --detach")
	h.await("the wait for users", func(m protocol.Message) bool { return m.Step != nil && strings.Contains(m.Step.Detail, "logged-in") })
	want := []string{"installed vmprep-guest " + release.Version, "removed xe-guest-utilities 7.20.0-1"}
	if r := h.receipt(); r.Failure != nil || !r.Resident || !slices.Equal(r.Changes, want) {
		t.Fatalf("receipt: %+v", r)
	}
	h.takeDisc()
	if !strings.Contains(h.Console(), "will shut down in 1 second ") {
		t.Error("the user's terminal has no warning")
	}
	h.start()
	h.wantService(release.Version)
	if problems := h.Exec("dpkg --audit; ls /var/lib/dpkg/updates; ls /usr/sbin | sed -n /xe-daemon/p"); problems != "" {
		t.Errorf("the removal left: %s", problems)
	}

	t.Log("The service takes a later agent, but not an earlier or a broken one.")
	if r := h.update(good); r.Failure != nil || r.Task != protocol.TaskUpdate {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)
	if r := h.update(prep); r.Failure != nil || r.Changes != nil {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)
	if r := h.update(broken); r.Failure == nil || r.Failure.Code != "GUEST_AGENT_UPDATE_FAILED" || !r.Resident {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)
}

func TestAGuestWithNoexecMounts(t *testing.T) {
	var (
		prep   = newDisc(t, release.Version, thisAgent(t), protocol.Plan{})
		good   = newDisc(t, later, agentOfRelease(t, later), protocol.Plan{})
		broken = newDisc(t, "901.0.0", []byte(brokenAgent), protocol.Plan{})
	)
	t.Parallel()
	h := boot(t, &lab.Lean, map[string][]byte{"/etc/on-boot": []byte(hardened)})
	h.Exec(`for dir in /var/lib /var/tmp /tmp /usr/local/sbin /run; do
		cp /bin/true $dir/true; if $dir/true; then exit 1; fi; rm $dir/true
	done`)

	t.Log("The service installs itself where it can run.")
	h.Exec(builtAgent + " service install")
	h.wantService(release.Version)

	t.Log("It runs a later agent from the disc, and a broken one is undone.")
	if r := h.update(good); r.Failure != nil {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)
	if r := h.update(broken); r.Failure == nil || !strings.Contains(r.Failure.Cause, "the old agent is back") {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)

	t.Log("It runs a prep, and is back after the restart.")
	h.offer(protocol.TaskPrep, prep)
	if r := h.receipt(); r.Failure != nil || !r.Resident || !slices.Equal(r.Changes, []string{"removed xe-guest-utilities 7.20.0-1"}) {
		t.Fatalf("receipt: %+v", r)
	}
	h.takeDisc()
	h.start()
	h.wantService(later)
}

func TestAGuestWithSystemd(t *testing.T) {
	good := newDisc(t, later, agentOfRelease(t, later), protocol.Plan{})
	prep := newDisc(t, release.Version, thisAgent(t), protocol.Plan{})
	t.Parallel()
	h := boot(t, &lab.Debian, map[string][]byte{})
	if out := h.Exec(builtAgent + " scan"); !strings.Contains(out, "open-vm-tools") {
		t.Errorf("scan: %s", out)
	}

	t.Log("A run outlives the service that started it, and which it replaces.")
	h.Exec(builtAgent + " service install")
	h.wantService(release.Version)
	if r := h.update(good); r.Failure != nil {
		t.Fatalf("receipt: %+v", r)
	}
	h.wantService(later)
	h.WaitFor("journalctl -q _PID=1 | grep -q 'Started.*vmprep guest run'")

	t.Log("Installing an earlier agent over the running service keeps the later.")
	if out := h.Exec(builtAgent + " service install; vmprep-guest version"); !strings.HasSuffix(out, later) {
		t.Errorf("installed: %s", out)
	}
	t.Log(h.Exec("grep VmRSS /proc/$(pidof vmprep-guest)/status"))

	if left := h.Exec("vmprep-guest service uninstall >/dev/null; pidof vmprep-guest || find /etc /usr/local -name 'vmprep*'"); left != "" {
		t.Errorf("the uninstall left %s", left)
	}

	t.Log("From the moment that a prep has locked the drive, udev grants no eject.")
	h.Exec(`printf '#!/bin/sh\nexec sleep 999\n' >/usr/local/sbin/dpkg; chmod +x /usr/local/sbin/dpkg`)
	h.Virsh("change-media", "hdc", prep.path, "--insert", "--live")
	h.Exec(builtAgent + " run --detach")
	h.await("the step after the lock", func(m protocol.Message) bool { return m.Step != nil && m.Step.Name == "plan" })
	if out, err := h.libvirtd.TryVirsh("change-media", h.Name, "hdc", "--eject", "--live"); err == nil {
		t.Errorf("the host ejected the disc: %s", out)
	}
	h.WaitFor("grep -qx -- -1 /sys/block/sr0/events_poll_msecs")
	h.Exec("dd if=/dev/sr0 of=/dev/null count=1 iflag=nonblock; udevadm settle")
	if strings.Contains(h.Virsh("dumpxml"), "tray='open'") {
		t.Error("the tray has opened")
	}
}
