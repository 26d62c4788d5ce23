package attach_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// A host has monitor 1.1, backup 1.0 and extra 1.0 as its payloads, in both formats.
type host struct {
	*lab.Host
	t *testing.T
}

// upgraded is monitor's script. It fails unless it has the guest's whole tree,
// with the edit kept, and no network.
const upgraded = `
for dir in /boot /usr /var; do test -e $dir/is-here; done
if grep -q /boot/efi /etc/fstab; then test -e /boot/efi/is-here; fi
test "$(ls /sys/class/net)" = lo
test ! /proc/1/root -ef /
grep -q edited /etc/monitor.conf
echo ran >/var/monitor-script
test ! -e /etc/site.conf || sed -i s/1/2/ /etc/site.conf
mkdir -p /var/staging/deep
touch /boot/new /var/tmp/new '/var/staging/deep/a [b]'
mv /var/staging /var/site`

func startHost(t *testing.T) host {
	t.Helper()
	kernel := lab.DebianKernel(t)
	h := host{lab.NewHost(t, kernel.ScratchConfig(kernel.Vmlinux)), t}
	for _, format := range []string{"deb", "rpm"} {
		h.offer(format, "monitor", "1.1", upgraded)
		h.offer(format, "backup", "1.0", "")
		h.offer(format, "extra", "1.0", "")
	}
	h.StartAgent()
	return h
}

// offer replaces one of the host's payloads.
func (h host) offer(format, name, version, script string) {
	h.t.Helper()
	dir := h.t.TempDir()
	buildPackage(h.t, dir, format, name, version, script)
	lab.Script(h.t, dir, `mv -- * "$1"`, filepath.Join(h.AgentDir, "payloads"))
}

// copyDisk returns a copy of a raw disk, in the format that name ends in.
func (h host) copyDisk(from, name string) string {
	h.t.Helper()
	path := filepath.Join(h.Dir, name)
	lab.Run(h.t, "qemu-img", "convert", "-f", "raw", "-O", filepath.Ext(name)[1:], from, path)
	h.Give(path)
	return path
}

// domain writes the XML of a VM as another tool might, and returns its path.
func (h host) domain(name string, disks ...string) string {
	h.t.Helper()
	var devices strings.Builder
	for i, disk := range disks {
		fmt.Fprintf(&devices, "<disk type='file'><driver name='qemu' type='%s'/><source file='%s'/><target dev='hd%c'/></disk>\n",
			filepath.Ext(disk)[1:], disk, 'a'+i)
	}
	path := filepath.Join(h.Dir, name+".xml")
	lab.Must(h.t, os.WriteFile(path, fmt.Appendf(nil, `<domain type='qemu'>
<name>%s</name><memory unit='MiB'>64</memory><os><type arch='x86_64' machine='pc'>hvm</type></os>
<devices>
%s<disk type='file' device='cdrom'><target dev='hdd' bus='ide'/></disk>
<interface type='user'><model type='e1000'/></interface>
</devices></domain>`, name, devices.String()), 0o644))
	return path
}

// A report is what scripts read from `vmprep attach --json`.
type report struct {
	Outcome, Source string
	Packages        []struct{ Package, Guest, Host, Verdict string }
	Changes, Notes  []string
	Warnings        []struct{ Code string }
	Error           struct{ Code, Cause, Output string }

	t *testing.T
}

// attach runs `vmprep attach`, and checks its outcome, or else its error's code.
func (h host) attach(want string, args ...string) report {
	h.t.Helper()
	out, exit := h.TryVmprep(append([]string{"attach", "--json"}, args...)...)
	r := report{t: h.t}
	if err := json.NewDecoder(strings.NewReader(out)).Decode(&r); err != nil {
		h.t.Fatalf("%v in:\n%s", err, out)
	}
	if ok := r.Outcome == want && exit == 0 || r.Error.Code == want && exit == 1; !ok {
		h.t.Fatalf("attach %v exited with %d, want %s:\n%s", args, exit, want, out)
	}
	return r
}

func (r report) want(source string, verdicts map[string]string) {
	r.t.Helper()
	got := map[string]string{}
	for _, p := range r.Packages {
		got[p.Package] = p.Verdict
	}
	if r.Source != source || !maps.Equal(got, verdicts) {
		r.t.Errorf("got %v from the %s, want %v from the %s", got, r.Source, verdicts, source)
	}
}

var (
	onArrival = map[string]string{
		"vmprep-guest": "missing", "monitor": "older", "backup": "same", "extra": "optional", "xe-guest-utilities": "obsolete",
	}
	afterUpdate = map[string]string{"vmprep-guest": "same", "monitor": "same", "backup": "same", "extra": "optional"}
)

// detach returns the file that it wrote.
func (h host) detach(name string, args ...string) string {
	h.t.Helper()
	path := filepath.Join(h.Dir, name+"-detached.xml")
	h.Vmprep(append([]string{"detach", name, "-o", path}, args...)...)
	return path
}

// wantUpdated reads the disks afresh, as it must once they have been touched.
func (h host) wantUpdated(name string, disks ...string) {
	h.t.Helper()
	file := h.detach(name)
	lab.Run(h.t, "touch", disks[len(disks)-1])
	h.attach("attached", file).want("disks", afterUpdate)
	lab.Must(h.t, os.Remove(file))
}

// wantOnly checks what is defined or running, and that no job has left files.
func (h host) wantOnly(names ...string) {
	h.t.Helper()
	if got := strings.Fields(h.Virsh("list", "--all", "--name")); !slices.Equal(got, names) {
		h.t.Errorf("libvirt has %v, want %v", got, names)
	}
	if left := h.jobs(); len(left) > 0 {
		h.t.Errorf("left behind: %v", left)
	}
}

func (h host) jobs() []string {
	dirs, _ := filepath.Glob(filepath.Join(h.AgentDir, "state/attach/jobs/*"))
	return dirs
}

// unchanged returns a check that the files have the bytes that they have now.
func unchanged(t *testing.T, files ...string) func() {
	t.Helper()
	sum := func() string { return lab.Run(t, append([]string{"sha256sum"}, files...)...) }
	before := sum()
	return func() {
		t.Helper()
		if sum() != before {
			t.Errorf("%v changed", files)
		}
	}
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}
