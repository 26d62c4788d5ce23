// Package slots keeps the state of an image-based host: two root slots, the
// deployments in them, and which one boots.
//
// A deployment is one bootable root: a slot's image plus, where there are any,
// hotfixes over it. It never changes. What does change is the selection
// (current, next, previous), which lives where GRUB reads it, so the two cannot
// disagree. An update prepares a deployment out of sight, syncs it, and then
// selects it with one write.
package slots

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vmprep/vmprep/installer/internal/bootloader"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/protocol/fault"
)

// The ways in which a change to a host is refused, or fails.
const (
	NotInstalled     fault.Code = "HOST_NOT_INSTALLED"
	AlreadyInstalled fault.Code = "HOST_ALREADY_INSTALLED"
	StateDamaged     fault.Code = "HOST_STATE_DAMAGED"
	StateTooNew      fault.Code = "HOST_STATE_TOO_NEW"
	SlotDamaged      fault.Code = "HOST_SLOT_DAMAGED"
	OutOfSpace       fault.Code = "OUT_OF_SPACE"
	Busy             fault.Code = "UPDATE_BUSY"
	Unconfirmed      fault.Code = "UPDATE_BOOT_UNCONFIRMED"
	NoRollback       fault.Code = "UPDATE_NOTHING_TO_ROLL_BACK"
	Interrupted      fault.Code = "UPDATE_INTERRUPTED"
	Cancelled        fault.Code = "UPDATE_CANCELLED"
	BootFailed       fault.Code = "UPDATE_BOOT_FAILED"
)

// A Slot is one of the two places for a root image.
type Slot string

// The slots.
const (
	A Slot = "a"
	B Slot = "b"
)

func (s Slot) other() Slot {
	if s == A {
		return B
	}
	return A
}

// Where things are, under a host's root.
const (
	BootDir    = "boot"
	ConfigDir  = "config"
	LogDir     = "log"
	StorageDir = "storage"
	// SettingsDir holds the versions of the host's settings; see package migrate.
	SettingsDir = "config/settings"

	grubDir        = "boot/grub"
	layoutFile     = "config/host.json"
	historyFile    = "config/history"
	deploymentsDir = "config/deployments"
	trustDir       = "config/trust"
	filesDir       = "storage/slots"
)

// stateVersion is the version of every file here. An old release reads them
// again after a fallback, so later ones may only add fields.
const stateVersion = 1

// A layout is written once, as the last step of an install.
type layout struct {
	Version int    `json:"version"`
	Product string `json:"product"`
	// Slots are devices, or files relative to the root.
	Slots map[Slot]string `json:"slots"`
}

// A Host is an installed host, running or not. It caches no state, so it can
// be kept, and shared by goroutines.
type Host struct {
	disk   disk.FS
	root   string
	layout layout
	// booted is zero unless the host is running.
	booted bootloader.Ref
}

// Open returns the host whose volumes are under root. "/" is the running one.
func Open(root string) (*Host, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return nil, err
	}
	h, err := OpenOn(disk.OS{}, root)
	if err != nil {
		return nil, err
	}
	// By whatever path it was reached, the running host must be known as such.
	given, _ := os.Stat(h.Path(layoutFile))
	if running, err := os.Stat("/" + layoutFile); err == nil && os.SameFile(given, running) {
		cmdline, err := os.ReadFile("/proc/cmdline")
		if err != nil {
			return nil, fmt.Errorf("find the running slot: %w", err)
		}
		h.booted = bootloader.ParseCmdline(string(cmdline))
	}
	return h, nil
}

// OpenOn is [Open] for a host that is not running, on any disk.
func OpenOn(d disk.FS, root string) (*Host, error) {
	h := &Host{disk: d, root: root}
	err := h.readJSON(h.Path(layoutFile), &h.layout)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.New(NotInstalled, "there is no image-based host at %s", root).
			Then("give --sysroot the directory that 'vmprep host install' wrote; other hosts update through their package manager")
	}
	if err != nil {
		return nil, err
	}
	if a, b := h.layout.Slots[A], h.layout.Slots[B]; a == "" || b == "" || a == b {
		return nil, damaged("%s does not name two slots", h.Path(layoutFile))
	}
	return h, nil
}

// Rehearse does to a host that is not running what GRUB does at power-on, and
// returns the host as the booted system would see it.
func (h *Host) Rehearse() (*Host, error) {
	cmdline, err := h.loader().Boot()
	booted := *h
	booted.booted = bootloader.ParseCmdline(cmdline)
	return &booted, err
}

// Running reports whether this program runs on the host.
func (h *Host) Running() bool { return h.booted.Slot != "" }

// Product returns the product whose bundles the host takes.
func (h *Host) Product() string { return h.layout.Product }

// Path joins names to the host's root.
func (h *Host) Path(names ...string) string { return filepath.Join(h.root, filepath.Join(names...)) }

// Disk returns the storage that the host is on.
func (h *Host) Disk() disk.FS { return h.disk }

func (h *Host) slotPath(s Slot) string {
	if path := h.layout.Slots[s]; filepath.IsAbs(path) {
		return path
	}
	return h.Path(h.layout.Slots[s])
}

func (h *Host) loader() bootloader.Loader {
	return bootloader.Loader{Disk: h.disk, Dir: h.Path(grubDir)}
}

// readJSON reads a versioned file.
func (h *Host) readJSON(path string, v any) error {
	data, err := disk.ReadFile(h.disk, path, 4<<20)
	if errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err != nil {
		return explain(err)
	}
	var file struct{ Version int }
	if json.Unmarshal(data, &file) == nil && file.Version > stateVersion {
		return fault.New(StateTooNew, "%s has version %d, and this vmprep knows %d", path, file.Version, stateVersion).
			Then("use the vmprep of the host's own release")
	}
	if err := json.Unmarshal(data, v); err != nil || file.Version < 1 {
		return damaged("%s cannot be read", path)
	}
	return nil
}

func (h *Host) writeJSON(path string, v any) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	return disk.Replace(h.disk, path, append(data, '\n'))
}

func damaged(format string, args ...any) error {
	return fault.New(StateDamaged, format, args...).Then("restore the config volume from a backup")
}

// explain gives a code to the storage errors that a person can put right.
func explain(err error) error {
	switch {
	case !fault.Is(err, fault.Internal):
		return err
	case disk.Full(err):
		return fault.New(OutOfSpace, "%w", err).Then("free some space and try again")
	case errors.Is(err, fs.ErrPermission):
		return fault.New(fault.InvalidInput, "%w", err).Then("run this as root")
	}
	return err
}
