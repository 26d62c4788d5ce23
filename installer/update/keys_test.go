package update

import (
	"testing"

	"github.com/vmprep/vmprep/installer/bundle"
	bt "github.com/vmprep/vmprep/installer/internal/bundletest"
	"github.com/vmprep/vmprep/installer/internal/disk"
)

// rotation publishes a release 2 that replaces the key, and a release 3 under
// each of the two keys.
func (r *rig) rotation() (two, byOld, byNew bt.File) {
	old, fresh := r.key, bt.Key(r.t, "new")
	m := bt.Upgrade("2", "1")
	m.Keys = bundle.KeyChange{Add: [][]byte{fresh.Chain[0].Raw}, Revoke: []string{bundle.Describe(old.Chain[0]).KeyID}}
	two, byOld = r.publish(m, []byte("root 2")), r.release("3", "*")
	r.key = fresh
	return two, byOld, r.release("3", "*")
}

func (r *rig) rollBackTo(release string) {
	r.t.Helper()
	_, err := r.Rollback(r.t.Context())
	bt.Must(r.t, err)
	r.boots(release)
}

func TestAFallbackChangesNoKey(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	r.boots("1")
	two, byOld, byNew := r.rotation()
	r.apply(two.Path, Staged)
	r.boots("2")
	r.boots("1")
	bt.Refused(t, r.try(byNew.Path), bundle.Untrusted)
	r.upgrade(byOld.Path)
}

// After a rollback, there are several ways to lose the release that brought
// the new key. None may bring the old key back.
func TestKeyRotationOutlivesARollback(t *testing.T) {
	for name, then := range map[string]func(r *rig, three bt.File){
		"nothing more": func(*rig, bt.File) {},
		"an update that is cancelled": func(r *rig, three bt.File) {
			r.apply(three.Path, Staged)
			_, err := r.Cancel(r.t.Context())
			bt.Must(r.t, err)
		},
		"an update that falls back": func(r *rig, three bt.File) {
			r.apply(three.Path, Staged)
			r.boots("3")
		},
		"a return to release 2 that is rejected": func(r *rig, _ bt.File) {
			r.rollBackTo("2")
			r.rollBackTo("1")
		},
		"the loss of GRUB's blocks": func(r *rig, _ bt.File) {
			bt.Must(r.t, disk.Remove(r.disk, "/host/boot/grub/select"))
			bt.Must(r.t, disk.Remove(r.disk, "/host/boot/grub/select2"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, []byte("root 1"))
			two, byOld, byNew := r.rotation()
			r.upgrade(two.Path)
			r.rollBackTo("1")
			bt.Must(t, r.confirm())

			then(r, byNew)
			r.boots("1")
			bt.Refused(t, r.try(byOld.Path), bundle.Untrusted)
			r.upgrade(byNew.Path)
			r.upgrade(r.release("4", "3").Path)
		})
	}
}

func TestPowerCutWhileARollbackKeepsTheKeys(t *testing.T) {
	base := newRig(t, []byte("root 1"))
	two, byOld, byNew := base.rotation()
	base.upgrade(two.Path)
	_, err := base.Rollback(t.Context())
	bt.Must(t, err)
	for writes, cut := 0, true; cut; writes++ {
		r := base.restarted(0)
		r.boots("1")
		r.disk.CutAfter(writes)
		err := r.confirm()
		if cut = r.disk.WasCut(); !cut {
			bt.Must(t, err)
		}
		for seed := range uint64(4) {
			after := r.restarted(seed)
			after.boot()
			after.apply(byNew.Path, Staged)
			_, err := after.Cancel(t.Context())
			bt.Must(t, err)
			bt.Refused(t, after.try(byOld.Path), bundle.Untrusted)
			after.upgrade(byNew.Path)
		}
	}
}

func TestDevelopmentKeyGainsNoTrust(t *testing.T) {
	r := newRig(t, []byte("root 1"))
	r.key = bt.Key(t, "developer")
	bt.Must(t, r.Host.AddTrust(true, r.key.Chain...))
	m := bt.Upgrade("2", "1")
	m.Keys.Add = [][]byte{r.key.Chain[0].Raw}
	two := r.publish(m, []byte("root 2"))
	bt.Refused(t, r.try(two.Path), bundle.Untrusted)
	r.AllowDevelopment = true
	r.upgrade(two.Path)
	r.AllowDevelopment = false
	bt.Refused(t, r.try(r.release("3", "2").Path), bundle.Untrusted)
}
