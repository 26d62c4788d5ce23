package slots

import (
	"context"
	"io"
	"os"
	"time"

	"github.com/vmprep/vmprep/installer/bundle"
	"github.com/vmprep/vmprep/installer/internal/bootloader"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/protocol/fault"
)

// An Upgrade is a release on its way into a slot. Whether the host should
// take it is for the caller to decide.
type Upgrade struct {
	Bundle *bundle.Bundle
	// Local, if not nil, has chunks that the bundle's file may lack.
	Local *bundle.Local
	// Checked says that every chunk has just been found good.
	Checked bool
	// Progress, if not nil, is called by one goroutine at a time.
	Progress func(done, total int64)
}

func (tx *Tx) idle() Slot { return Slot(tx.selection.Current.Slot).other() }

// Stage writes a release into the idle slot and has the next boot try it.
// base is the deployment that it follows on from.
func (tx *Tx) Stage(ctx context.Context, u Upgrade, base Deployment) (*Deployment, error) {
	outline, err := u.Bundle.Outline()
	if err != nil {
		return nil, err
	}
	r := newRecord(u.Bundle, tx.newID(), tx.idle(), tx.keys(base.ID))
	// Writing a release again mends its slot, and must not cost it its hotfixes.
	if r.Release == base.Release && r.Image == base.Image && tx.host.verifyHotfixes(ctx, base) == nil {
		r.setHotfixes(base.HotfixSet, base.Layer)
	}
	for _, step := range []func() error{
		tx.Ready,
		func() error { return tx.CheckSpace(u.Bundle, 0) },
		func() error { return tx.log(about(r.ref(), Started, nil)) },
		func() error { return tx.vacate(ctx, u) },
		func() error { return tx.host.fill(ctx, r.Slot, u) },
		func() error { return tx.host.writeRecord(r, outline) },
		ctx.Err,
		func() error { return tx.stage(r.ref(), "") },
	} {
		if err := step(); err != nil {
			return nil, explain(err)
		}
	}
	tx.records, err = tx.host.records()
	return tx.deployment(r.ID), err
}

func newRecord(b *bundle.Bundle, id int64, slot Slot, keys bundle.KeyChange) record {
	// A development key must not be a way to production trust.
	if !b.Signer.Development {
		keys = mergeKeys(keys, b.Manifest.Keys)
	}
	return record{Keys: keys, Deployment: Deployment{
		ID: id, Slot: slot, Release: b.Manifest.Release, Hotfixes: []string{},
		Measurement: b.Manifest.Root().SHA256, Image: b.Manifest.Root().SHA256,
		Bundle: b.Digest, Signer: b.Signer,
		Installed: time.Now().UTC().Truncate(time.Second),
	}}
}

// vacate makes sure that nothing will boot the idle slot.
func (tx *Tx) vacate(ctx context.Context, u Upgrade) error {
	s := tx.selection
	for _, ref := range []*bootloader.Ref{&s.Next, &s.Previous} {
		if Slot(ref.Slot) == tx.idle() {
			*ref = bootloader.Ref{}
		}
	}
	// A release that works is not given up for a damaged file.
	if s != tx.selection && !u.Checked {
		if err := u.Bundle.Check(ctx, u.Local); err != nil {
			return err
		}
	}
	if err := tx.host.loader().Write(s); err != nil {
		return err
	}
	tx.selection = s
	return tx.prune()
}

// CheckSpace refuses a release that will not fit, with download more bytes on
// the storage volume.
func (tx *Tx) CheckSpace(b *bundle.Bundle, download int64) error {
	return tx.host.checkSpace(b.Manifest, tx.idle(), download)
}

func (h *Host) checkSpace(m bundle.Manifest, s Slot, download int64) error {
	need, root := int64(0), m.Root().Size
	for _, a := range m.With(bundle.RoleFile) {
		need += a.Size
	}
	free, err := h.disk.Free(h.Path(StorageDir))
	if err != nil {
		return err
	}
	// What the slot holds now is given up. It may hold nothing yet.
	slot, _ := h.disk.Stat(h.slotPath(s))
	old, _ := h.disk.List(h.Path(filesDir, string(s)))
	for _, name := range old {
		info, _ := h.disk.Stat(h.Path(filesDir, string(s), name))
		need -= info.Used
	}
	switch {
	case !slot.Device:
		need += root - slot.Used
	case root > slot.Size:
		return fault.New(OutOfSpace, "release %s needs a slot of %s, and %s has %s", m.Release, mib(root), h.slotPath(s), mib(slot.Size)).
			Then("enlarge it with lvextend, and try again")
	}
	// The download comes before anything is given up.
	if need = download + max(need, 0); need > free {
		return fault.New(OutOfSpace, "release %s needs %s in %s, and %s is free", m.Release, mib(need), h.Path(StorageDir), mib(free)).
			Then("free some space there, and try again")
	}
	return nil
}

// Local returns the chunks of the current slot, and a function that closes
// its files. What cannot be read is left to be fetched.
func (tx *Tx) Local() (*bundle.Local, func()) {
	local := new(bundle.Local)
	var files []io.Closer
	parts, _ := tx.host.parts(tx.find(tx.selection.Current.ID).Deployment)
	for _, p := range parts {
		if f, err := tx.host.disk.Open(p.path, os.O_RDONLY); err == nil {
			local.Add(f, p.chunks)
			files = append(files, f)
		}
	}
	return local, func() {
		for _, f := range files {
			f.Close()
		}
	}
}

// fill writes a release's root and files, and syncs them.
func (h *Host) fill(ctx context.Context, s Slot, u Upgrade) error {
	dir := h.Path(filesDir, string(s))
	if err := disk.Remove(h.disk, dir); err != nil {
		return err
	}
	if err := disk.MkdirAll(h.disk, dir); err != nil {
		return err
	}
	parts := h.installed(u.Bundle.Manifest, s)
	meter := &meter{report: u.Progress}
	for _, p := range parts {
		meter.total += p.Size
	}
	for _, p := range parts {
		if err := h.writePart(ctx, p, u, meter); err != nil {
			return err
		}
	}
	return nil
}
