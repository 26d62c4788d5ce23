package slots

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/vmprep/vmprep/installer/bundle"
	"github.com/vmprep/vmprep/installer/hotfix"
	"github.com/vmprep/vmprep/installer/internal/bootloader"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Deployment is one bootable root.
type Deployment struct {
	// ID rises with each deployment on a host, and means nothing on another.
	ID       int64    `json:"id"`
	Release  string   `json:"release"`
	Hotfixes []string `json:"hotfixes"`
	// HotfixSet also has those that wait for another, which Hotfixes leaves out.
	HotfixSet hotfix.Set `json:"hotfix_set,omitempty"`
	// Layer is the SHA-256 of what they put over the image.
	Layer string `json:"layer,omitempty"`
	// Measurement is the same on all hosts with this release and these
	// hotfixes. With none, it is Image.
	Measurement string `json:"measurement"`
	// Image is the root image's SHA-256.
	Image string `json:"image"`
	Slot  Slot   `json:"slot_name"`
	// Device is the slot's device or file.
	Device string `json:"slot,omitempty"`
	// Files is the directory of the files that came with the release.
	Files string `json:"files,omitempty"`
	// Bundle is the digest of the upgrade that filled the slot.
	Bundle    string        `json:"bundle"`
	Signer    bundle.Signer `json:"signer"`
	Installed time.Time     `json:"installed"`
}

// A record is a deployment as stored. It exists only while its slot is whole.
type record struct {
	Version int `json:"version"`
	Deployment
	// Keys is every key change that the host had taken when this was staged,
	// or last confirmed.
	Keys bundle.KeyChange `json:"keys,omitzero"`
}

// The files in a deployment's directory.
const (
	recordFile  = "deployment.json"
	outlineFile = "outline"
)

const maxOutline = 256 << 20

func (d Deployment) ref() bootloader.Ref {
	return bootloader.Ref{Slot: string(d.Slot), ID: d.ID, Release: d.Release}
}

func (h *Host) deploymentDir(id int64) string {
	return h.Path(deploymentsDir, strconv.FormatInt(id, 10))
}

// records returns the deployments, oldest first. One that is damaged is left
// out, so that it cannot stand in the way of the update that replaces it.
func (h *Host) records() ([]record, error) {
	names, err := disk.Names(h.disk, h.Path(deploymentsDir))
	if err != nil {
		return nil, explain(err)
	}
	var all []record
	for _, name := range names {
		var r record
		err := h.readJSON(h.Path(deploymentsDir, name, recordFile), &r)
		switch {
		case errors.Is(err, fs.ErrNotExist), fault.Is(err, StateDamaged):
		case err != nil:
			return nil, err
		case r.Slot == A || r.Slot == B:
			r.Device, r.Files = h.slotPath(r.Slot), h.Path(filesDir, string(r.Slot))
			all = append(all, r)
		}
	}
	slices.SortFunc(all, func(a, b record) int { return cmp.Compare(a.ID, b.ID) })
	return all, nil
}

// writeRecord writes the record last, since it vouches for the rest.
func (h *Host) writeRecord(r record, outline []byte) error {
	dir := h.deploymentDir(r.ID)
	if err := disk.MkdirAll(h.disk, dir); err != nil {
		return err
	}
	if err := disk.Replace(h.disk, filepath.Join(dir, outlineFile), outline); err != nil {
		return err
	}
	return h.replaceRecord(r)
}

func (h *Host) replaceRecord(r record) error {
	r.Version, r.Device, r.Files = stateVersion, "", ""
	return h.writeJSON(filepath.Join(h.deploymentDir(r.ID), recordFile), r)
}

// A part is an artifact where it was installed.
type part struct {
	bundle.Artifact
	path   string
	chunks []bundle.Chunk
}

// installed lists the artifacts of m that a slot holds.
func (h *Host) installed(m bundle.Manifest, s Slot) []part {
	parts := []part{{Artifact: m.Root(), path: h.slotPath(s)}}
	for _, a := range m.With(bundle.RoleFile) {
		parts = append(parts, part{Artifact: a, path: h.Path(filesDir, string(s), a.Name)})
	}
	return parts
}

// parts returns what a deployment's slot should hold.
func (h *Host) parts(d Deployment) ([]part, error) {
	path := filepath.Join(h.deploymentDir(d.ID), outlineFile)
	data, err := disk.ReadFile(h.disk, path, maxOutline)
	if err != nil {
		return nil, damaged("%w", err)
	}
	outline := bytes.NewReader(data)
	head, err := bundle.Inspect(outline)
	if err != nil || head.Digest != d.Bundle {
		return nil, damaged("%s does not describe release %s", path, d.Release)
	}
	parts := h.installed(head.Manifest, d.Slot)
	for i := range parts {
		if parts[i].chunks, err = head.Chunks(outline, parts[i].Artifact); err != nil {
			return nil, damaged("%s: %w", path, err)
		}
	}
	return parts, nil
}
