package update

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/vmprep/vmprep/vmtests/lab"
)

const password = "correct horse"

type firmware string

const (
	bios firmware = "BIOS"
	uefi firmware = "UEFI"
)

// A machine is a computer with one disk, which a person drives by its serial
// console. Its network reaches the publisher's server and nothing else.
type machine struct {
	t        *testing.T
	pub      *publisher
	firmware firmware
	disk     string

	qemu    *lab.Process
	log     string
	console net.Conn
	// seen is how much of the log has been matched.
	seen  int
	began time.Time
}

func newMachine(t *testing.T, pub *publisher, fw firmware) *machine {
	m := &machine{t: t, pub: pub, firmware: fw, disk: filepath.Join(lab.TempDir(t), "disk.img"), began: time.Now()}
	lab.Run(t, "truncate", "-s", "8G", m.disk)
	return m
}

// step puts a line of the story, and the time so far, in the test's log.
func (m *machine) step(what string) { m.t.Logf("%4.0f s  %s", time.Since(m.began).Seconds(), what) }

func (m *machine) powerOn(extra ...string) {
	m.t.Helper()
	dir := lab.TempDir(m.t)
	socket := filepath.Join(dir, "console.sock")
	m.log, m.seen = filepath.Join(dir, "console.log"), 0
	args := []string{"-accel", "tcg,thread=multi", "-cpu", "qemu64"}
	if !lab.Emulated() {
		args = []string{"-accel", "kvm", "-cpu", "host"}
	}
	args = append(args, "-nodefaults", "-display", "none", "-machine", "q35", "-smp", "2", "-m", "2048",
		"-chardev", "socket,id=console,server=on,wait=on,path="+socket, "-serial", "chardev:console",
		"-drive", "if=none,id=disk,format=raw,cache=unsafe,file="+m.disk, "-device", "virtio-blk-pci,drive=disk,bootindex=2",
		"-netdev", fmt.Sprintf("user,id=net,restrict=on,guestfwd=tcp:%s:443-cmd:busybox nc 127.0.0.1 %d", serverAddress, m.pub.port),
		"-device", "virtio-net-pci,netdev=net,romfile=", "-device", "virtio-rng-pci")
	if m.firmware == uefi {
		args = append(args, "-bios", "/usr/share/ovmf/OVMF.fd")
	}
	m.qemu = lab.Background(m.t, exec.Command("qemu-system-x86_64", append(args, extra...)...), m.log)
	lab.Eventually(m.t, "QEMU's console", func() bool {
		m.checkRunning("its console")
		var err error
		m.console, err = net.Dial("unix", socket)
		return err == nil
	})
	log, err := os.OpenFile(m.log, os.O_WRONLY|os.O_APPEND, 0)
	lab.Must(m.t, err)
	go func(console net.Conn) {
		defer log.Close()
		defer console.Close()
		_, _ = log.ReadFrom(console)
	}(m.console)
}

func (m *machine) cutPower() { m.qemu.Kill() }

var terminalCodes = regexp.MustCompile(`\x1b(\[[0-9;?=]*[A-Za-z]|c)|\r`)

func (m *machine) fail(format string, args ...any) {
	m.t.Helper()
	data, _ := os.ReadFile(m.log)
	m.t.Fatalf("%s\n--- console\n%s", fmt.Sprintf(format, args...), lab.Tail(terminalCodes.ReplaceAllString(string(data), ""), 60))
}

func (m *machine) checkRunning(awaited string) {
	if m.qemu.Exited() {
		m.fail("QEMU ended before %s", awaited)
	}
}

// expect waits for the console to show a pattern, and returns its groups.
func (m *machine) expect(pattern string) (groups []string) {
	m.t.Helper()
	re, deadline := regexp.MustCompile(pattern), time.Now().Add(lab.Patience-time.Second)
	lab.Eventually(m.t, pattern, func() bool {
		data, _ := os.ReadFile(m.log)
		text := string(data[m.seen:])
		at := re.FindStringIndex(text)
		if at == nil {
			if m.checkRunning(pattern); time.Now().After(deadline) {
				m.fail("the console never showed %q", pattern)
			}
			return false
		}
		groups, m.seen = re.FindStringSubmatch(text), m.seen+at[1]
		return true
	})
	return groups
}

func (m *machine) press(keys string) {
	_, err := m.console.Write([]byte(keys))
	lab.Must(m.t, err)
}

// answer waits for a question. The installer's complaint ends the wait early.
func (m *machine) answer(question, answer string) {
	m.t.Helper()
	if m.expect(regexp.QuoteMeta(question) + "|" + installerFailed)[0] != question {
		m.fail("the installer did not ask %q", question)
	}
	m.press(answer + "\r")
}

const installerFailed = "Press Enter to start again"

// grubStarts checks which release GRUB starts next.
func (m *machine) grubStarts(release string) {
	m.t.Helper()
	if got := m.expect(`vmprep: starting release (\S+) from`)[1]; got != release {
		m.fail("GRUB started release %s, want %s", got, release)
	}
}

func (m *machine) login() {
	m.t.Helper()
	if got := m.expect(`login: |vmprep: (starting release|choose another)|Kernel panic`)[0]; got != "login: " {
		m.fail("the boot did not reach a login")
	}
	m.press("root\r")
	m.expect("Password: ")
	m.press(password + "\r")
	m.expect(`# $`)
	m.run("stty -echo; dmesg -n 1; export SYSTEMD_PAGER= TERM=dumb")
}

// try runs a script on the logged-in console.
func (m *machine) try(script string) (output string, code int) {
	m.t.Helper()
	id := rand.Text()[:6]
	m.press(fmt.Sprintf("echo '<'%[1]s; { %s\n} 2>&1; echo %[1]s'>'$?.\r", id, script))
	groups := m.expect(`(?s)<` + id + `(.*)` + id + `>(\d+)\.`)
	code, _ = strconv.Atoi(groups[2])
	return strings.TrimSpace(terminalCodes.ReplaceAllString(groups[1], "")), code
}

func (m *machine) run(script string) string {
	m.t.Helper()
	output, code := m.try(script)
	if code != 0 {
		m.fail("%q exited with %d", script, code)
	}
	return output
}

func (m *machine) shows(script, want string) {
	m.t.Helper()
	if got := m.run(script); got != want {
		m.fail("%q printed %q, want %q", script, got, want)
	}
}

// status is what scripts read. It is declared apart from the product's type,
// so that renaming a field fails the tests.
type status struct {
	Phase         string
	Current, Next struct{ Release, Measurement, Slot string }
	History       []struct {
		Action, Release string
		Error           struct{ Code, Cause, Output string }
	}
}

func (m *machine) status() (s status) {
	m.t.Helper()
	lab.Must(m.t, json.Unmarshal([]byte(m.run("vmprep host status --json")), &s))
	return s
}

// settles waits until the agent has ended any trial, and returns the status.
func (m *machine) settles() status {
	m.t.Helper()
	m.run("while [ -e /run/vmprep-watchdog ]; do sleep 0.5; done")
	s := m.status()
	if want := m.pub.measurements[s.Current.Release]; s.Current.Measurement != cmp.Or(want, "that of a published release") {
		m.fail("the host measures %s, and the image of release %s is %s", s.Current.Measurement, s.Current.Release, want)
	}
	return s
}

// comesUp follows a boot all the way to a confirmed release.
func (m *machine) comesUp(release string) status {
	m.t.Helper()
	m.grubStarts(release)
	return m.runs(release)
}

func (m *machine) runs(release string) status {
	m.t.Helper()
	m.login()
	m.shows("cat /usr/lib/vmprep/release", release)
	s := m.settles()
	if s.Current.Release != release || s.Phase != "steady" {
		m.fail("the host is %s at release %s, want it steady at %s", s.Phase, s.Current.Release, release)
	}
	return s
}

// clone returns a machine with a copy of m's disk. m must be off.
func (m *machine) clone(t *testing.T) *machine {
	c := newMachine(t, m.pub, m.firmware)
	lab.Run(t, "cp", "--sparse=always", m.disk, c.disk)
	return c
}
