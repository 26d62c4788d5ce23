package update

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"github.com/vmprep/vmprep/installer/bundle"
	bt "github.com/vmprep/vmprep/installer/internal/bundletest"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/installer/slots"
	"github.com/vmprep/vmprep/protocol/fault"
)

func TestUpgradeFallbackAndRollback(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	two, three := r.release("2", "1"), r.release("3", "2")
	r.boots("1")
	_, err := r.Rollback(t.Context())
	bt.Refused(t, err, slots.NoRollback)

	r.apply(two.Path, Staged)
	r.apply(two.Path, AlreadyStaged)
	r.boots("2")
	bt.Refused(t, r.try(three.Path), slots.Unconfirmed)
	r.boots("1")
	if e := r.last(); e.Action != slots.FellBack || e.Release != "2" || e.Error.Code != slots.BootFailed {
		t.Errorf("after a fallback the history ends with %+v", e)
	}
	r.boots("1")

	r.upgrade(two.Path)
	r.boots("2")
	r.apply(two.Path, UpToDate)

	for range 2 { // Asking twice is asking once.
		_, err = r.Rollback(t.Context())
		bt.Must(t, err)
	}
	r.boots("1")
	bt.Must(t, r.confirm())
	r.boots("1")

	var actions []slots.Action
	for _, e := range r.status().History {
		actions = append(actions, e.Action)
	}
	want := []slots.Action{"installed", "started", "staged", "fell-back", "started", "staged", "confirmed", "staged", "confirmed"}
	if !slices.Equal(actions, want) {
		t.Errorf("history %v, want %v", actions, want)
	}
}

func TestRollbackUndoesAStagedOrTriedRelease(t *testing.T) {
	for _, tried := range []bool{false, true} {
		r := newRig(t, []byte("root 1"))
		r.apply(r.release("2", "1").Path, Staged)
		if tried {
			r.boots("2")
		}
		_, err := r.Rollback(t.Context())
		bt.Must(t, err)
		if tried {
			bt.Refused(t, r.confirm(), slots.Unconfirmed)
		}
		r.boots("1")
	}
}

func TestRefusalsKeepWhatIsStaged(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	r.apply(r.release("2", "1").Path, Staged)
	other, patch := bt.Upgrade("3", "2"), bt.Upgrade("3", "2")
	other.Product, patch.Kind, patch.ID = "other", bundle.Patch, "p1"
	for _, c := range []struct {
		path string
		want fault.Code
	}{
		{bt.Create(t, bt.Upgrade("3", "2"), []byte("x"), bt.Key(t, "stranger")).Path, bundle.Untrusted},
		{bt.Create(t, bt.Upgrade("2", "1"), []byte("another image"), r.key).Path, Mismatch},
		{r.publish(bt.Upgrade("3", "2"), bt.Noise(3, 1000)).Damaged(t, 500).Path, bundle.Corrupt},
		{r.publish(other, []byte("x")).Path, WrongProduct},
		{r.publish(patch, []byte("x")).Path, WrongKind},
		{r.release("1.5", "*").Path, Downgrade},
		{r.release("4", "1", "3").Path, WrongRelease},
		{r.release("5").Path, WrongRelease},
		{filepath.Join(t.TempDir(), "missing"), fault.InvalidInput},
		{t.TempDir(), fault.InvalidInput},
		{"http://127.0.0.1/plain.vpu", fault.InvalidInput},
		{"", NotDownloaded},
	} {
		bt.Refused(t, r.try(c.path), c.want)
		if e := r.last(); e.Action != slots.Failed || e.Error.Code != c.want {
			t.Errorf("%s: the history ends with %+v", c.want, e)
		}
	}
	r.boots("2")
}

func TestRouteDoesNotChangeTheRoot(t *testing.T) {
	r := newRig(t, bt.Noise(1, 9000))
	two, three := r.publish(bt.Upgrade("2", "1"), bt.Noise(2, 8000)), r.publish(bt.Upgrade("3", "2"), bt.Noise(3, 5000))
	running := r.restarted(1)

	r.apply(two.Path, Staged)
	r.upgrade(three.Path)

	running.boots("1")
	running.apply(two.Path, Staged)
	bt.Refused(t, running.try(three.Path), WrongRelease) // Release 2 has yet to prove itself.
	running.boots("2")
	bt.Must(t, running.confirm())
	running.upgrade(running.serve(three).URL)

	if a, b := r.status().Current, running.status().Current; a.Measurement != b.Measurement || a.Slot == b.Slot {
		t.Errorf("want one measurement from two slots, got %+v and %+v", a, b)
	}
}

func TestFullDisk(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	two := r.publish(bt.Upgrade("2", "1"), bt.Noise(2, 20000))
	// With room for the image but not its record, the failure comes half-way.
	for _, room := range []int64{0, 20100} {
		r.disk.SetRoom(room)
		bt.Refused(t, r.try(two.Path), slots.OutOfSpace)
		if e := r.last(); e.Release != "2" || e.Error.Code != slots.OutOfSpace {
			t.Errorf("the history ends with %+v", e)
		}
		r.boots("1")
	}
	r.disk.SetRoom(1 << 20)
	r.apply(two.Path, Staged)
	r.disk.SetRoom(0)
	r.boots("2")
	bt.Must(t, r.confirm())
	r.boots("2")
}

// What the idle slot holds is given up only after the download, which must not
// fill the volume that the VMs are on.
func TestTheDownloadItselfMustFit(t *testing.T) {
	r := newRig(t, bt.Noise(1, 200_000))
	r.upgrade(r.release("2", "1").Path)
	three := r.publish(bt.Upgrade("3", "2"), bt.Noise(3, 50_000)).Open(t, r.key)
	tx, err := r.Host.Begin(t.Context())
	bt.Must(t, err)
	defer tx.Close()
	r.disk.SetRoom(30_000)
	bt.Must(t, tx.CheckSpace(three, 20_000))
	bt.Refused(t, tx.CheckSpace(three, 50_000), slots.OutOfSpace)
}

func TestReinstallMendsASlot(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	bt.Must(t, disk.Overwrite(r.disk, r.status().Current.Device, []byte("X"), 2))
	bt.Refused(t, r.Host.Verify(t.Context(), *r.status().Current), slots.SlotDamaged)
	r.Reinstall = true
	r.upgrade(r.serve(r.release("1")).URL)
	bt.Must(t, r.Host.Verify(t.Context(), *r.status().Current))
	_, err := r.Rollback(t.Context())
	bt.Refused(t, err, slots.SlotDamaged)
}

func TestLostBootFiles(t *testing.T) {
	base := newRig(t, []byte("root 1"))
	base.apply(base.release("2", "1").Path, Staged)
	three := base.release("3", "*")
	for _, c := range []struct {
		lost []string
		want string
	}{
		{[]string{"select"}, "2"},
		{[]string{"select2"}, "2"},
		{[]string{"tried"}, "1"},
		{[]string{"select", "select2", "tried"}, "1"},
	} {
		for _, torn := range []bool{false, true} {
			r := base.restarted(1)
			for _, name := range c.lost {
				if path := "/host/boot/grub/" + name; torn {
					bt.Must(t, disk.Overwrite(r.disk, path, bytes.Repeat([]byte{0xff}, 512), 0))
				} else {
					bt.Must(t, r.disk.RemoveAll(path))
				}
			}
			r.boots(c.want)
			bt.Must(t, r.confirm())
			r.upgrade(three.Path)
		}
	}
}
