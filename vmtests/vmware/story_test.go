package vmware

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// A story takes a guest to virtio and back, both running and stopped.
type story struct {
	guest Guest
	// old is the hardware on which it arrives.
	old drivers
	// arrived and mended are shell scripts that must succeed in the guest
	// before vmprep has changed it, and after each step.
	arrived, mended string
}

// prelude shows which command of a script failed. It defines lacks, because
// the shell does not stop at a failed "! grep".
const prelude = `lacks() { if grep "$@"; then exit 1; fi; }; set -x
`

// drivers names the guest's drivers for its boot disk and its network cards.
type drivers struct{ disk, card string }

var virtio = drivers{"virtio-pci", "virtio_net"}

func (s story) run(t *testing.T) {
	t.Parallel()
	s.guest.Image.Build(t)
	t.Run("prep", func(t *testing.T) {
		t.Parallel()
		vm := s.guest.Arrive(t)
		vm.Start()
		s.wantUnreachable(t, vm)
		vm.WaitQEMUAgent()

		vmprep(t, vm, "start", Name, "--platform", "3", "--wait")
		s.wantBack(t, vm, virtio)
		vmprep(t, vm, "rollback", Name, "--wait")
		s.wantBack(t, vm, s.old)
	})
	t.Run("attach", func(t *testing.T) {
		t.Parallel()
		vm := s.guest.Arrive(t)
		file := filepath.Join(vm.Dir, "arrival.xml")
		lab.Must(t, os.WriteFile(file, []byte(vm.Definition()), 0o644))
		vm.Virsh("undefine", "--keep-nvram")

		vmprep(t, vm, "attach", "-u", "--platform", "3", file)
		vm.Start()
		s.wantBack(t, vm, virtio)
		vmprep(t, vm, "rollback", Name, "--wait")
		s.wantBack(t, vm, s.old)
	})
}

// vmprep runs a command that must succeed, and logs its time and output.
func vmprep(t *testing.T, vm *VM, args ...string) {
	t.Helper()
	began := time.Now()
	out := vm.Host.Vmprep(args...)
	t.Logf("vmprep %s took %s:\n%s", args[0], time.Since(began).Round(time.Second), out)
}

// wantUnreachable checks that the guest has something for vmprep to mend.
func (s story) wantUnreachable(t *testing.T, vm *VM) {
	t.Helper()
	if got := vm.DiskDriver(); got != s.old.disk {
		t.Fatalf("the disk's driver is %s, want %s", got, s.old.disk)
	}
	if vm.Version("open-vm-tools") == "" {
		t.Fatal("the guest arrived without open-vm-tools")
	}
	if cards := vm.Cards(); slices.Equal(cards, s.cards(s.old)) {
		t.Fatalf("the cards still have their old names: %q", cards)
	}
	vm.Exec(prelude + "systemctl is-active ssh\n" + s.arrived)
	if vm.Answers() {
		t.Fatalf("the guest answers on %s without vmprep's help", s.guest.Address.Addr())
	}
}

// wantBack checks that the guest is the same machine, less VMware's tools.
func (s story) wantBack(t *testing.T, vm *VM, want drivers) {
	t.Helper()
	vm.WaitReady()
	if got := vm.DiskDriver(); got != want.disk {
		t.Fatalf("the disk's driver is %s, want %s\n%s", got, want.disk, vm.Host.Vmprep("log", Name))
	}
	if got := vm.Cards(); !slices.Equal(got, s.cards(want)) {
		t.Fatalf("the cards are %q, want %q\n%s", got, s.cards(want), vm.Host.Vmprep("log", Name))
	}
	if !SameKeys(vm.WaitKeys(), vm.OldKeys) {
		t.Fatal("the guest answers with other SSH host keys")
	}
	if version := vm.Version("open-vm-tools"); version != "" {
		t.Fatalf("open-vm-tools %s is still installed", version)
	}
	vm.Exec(prelude + s.mended)
}

// cards returns what [VM.Cards] should, once the cards have their old names.
func (s story) cards(d drivers) (cards []string) {
	for _, card := range s.guest.Cards {
		cards = append(cards, card.Name+" "+d.card)
	}
	return cards
}
