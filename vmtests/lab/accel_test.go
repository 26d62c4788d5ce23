package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"sync"
	"testing"
)

// forgetChoice lets a test choose again, and keeps its choice from the next.
func forgetChoice(t *testing.T) {
	t.Helper()
	kvmChoice.once = sync.Once{}
	t.Cleanup(func() { kvmChoice.once = sync.Once{} })
}

func TestTheChoiceIsMadeOnceAndCanBeForced(t *testing.T) {
	for _, c := range []struct {
		variable string
		offered  bool
		want     string
	}{
		{"", true, "kvm kvm emulate = false"},
		{"", false, "qemu tcg emulate = true"},
		{"1", true, "qemu tcg emulate = true"},
	} {
		forgetChoice(t)
		t.Setenv(emulateVariable, c.variable)
		chooseKVM(func() bool { return c.offered })
		chooseKVM(func() bool { return !c.offered })
		if got := DomainType() + " " + Accel() + " " + Tail(Kernel{}.ScratchConfig(""), 1); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestOnlyKVMForTheLabsProcessorCounts(t *testing.T) {
	for arch, want := range map[string]bool{"x86_64": true, "aarch64": false} {
		got, err := listsKVM(`<capabilities><guest><arch name='x86_64'><domain type='qemu'/></arch></guest>
			<guest><arch name='` + arch + `'><domain type='qemu'/><domain type='kvm'/></arch></guest></capabilities>`)
		if got != want || err != nil {
			t.Errorf("KVM for %s: got %t, %v", arch, got, err)
		}
	}
}

func TestLibvirtdStartsTheChosenTypeWithoutRootsGroup(t *testing.T) {
	forgetChoice(t)
	l := StartLibvirtd(t)
	file := filepath.Join(l.Dir, "empty.xml")
	Must(t, os.WriteFile(file, fmt.Appendf(nil, `<domain type='%s'><name>empty</name><memory unit='MiB'>16</memory>
		<os><type arch='x86_64'>hvm</type></os></domain>`, DomainType()), 0o644))
	l.Virsh("create", file, "--paused")

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", l.process.Pid()))
	Must(t, err)
	if os.Geteuid() == 0 && regexp.MustCompile(`(?m)^(Gid|Groups):.*\b0\b`).Match(status) {
		t.Errorf("libvirtd has root's group:\n%s", status)
	}
}
