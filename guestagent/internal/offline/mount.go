//go:build linux

package offline

import (
	"errors"
	"fmt"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	guestDir = "/guest"
	// discDir is under the guest's /run, so the disc leaves no trace.
	discDir = "/run/vmprep-disc"
)

// memoryMounts are what packages' scripts expect an init system to have made.
var memoryMounts = []mount{
	{"tmpfs", "/run", "tmpfs", "mode=755"},
	{"tmpfs", "/run/lock", "tmpfs", ""},
	{"tmpfs", "/dev/shm", "tmpfs", ""},
	{"tmpfs", "/tmp", "tmpfs", ""},
}

// mountGuest puts the guest's tree together at guestDir.
func (s storage) mountGuest(r root) error {
	e, _ := r.entry()
	options := btrfsOptions(e, "compress", "compress-force")
	if r.subvolume != "" {
		options = append(options, "subvol="+r.subvolume)
	}
	if err := s.mountOf(r.Volume, guestDir, options...).do(unix.MS_NOATIME); err != nil {
		return mountFailed("/", err)
	}
	// Mounting has replayed the journal, so fstab may have moved on.
	fstab, err := readFstab(path.Join(guestDir, "etc/fstab"))
	if err != nil {
		return mountFailed("/", err)
	}
	needed := volume.Mounts(fstab)
	for _, e := range needed {
		if v, err := volume.Find(s.volumes, e.Source); err == nil && v.Mountable() {
			_ = load(protocol.Feature(v.Kind)) // The mount says if it is missing.
		}
	}
	disc, err := diskWith(protocol.ScratchDiscSerial)
	if err != nil {
		return err
	}
	// From within, the guest's links to its mount points lead where they should.
	return inside(guestDir, func() error {
		err := mountAll(slices.Concat(kernelMounts, memoryMounts))
		if err != nil {
			return mountFailed("/", err)
		}
		for _, e := range needed {
			if err := s.mountEntry(e); err != nil {
				return err
			}
		}
		if err := checkSwapFiles(fstab); err != nil {
			return err
		}
		return mount{nodeOf(disc), discDir, "iso9660", ""}.do(unix.MS_RDONLY)
	})
}

func (s storage) mountEntry(e volume.Entry) error {
	err := s.tryMount(e)
	switch {
	case err == nil:
		return nil
	case e.Need() != volume.Essential:
		// What a script wrote there would be hidden at the next boot, so it must fail.
		_ = unix.Mount("tmpfs", e.Target, "tmpfs", unix.MS_RDONLY, "")
		return nil
	case errors.Is(err, volume.ErrAbsent) && len(s.ofKind(volume.LUKS)) > 0:
		return fault.New(encrypted, "the guest's %s is not in the clear, and %s is encrypted with LUKS", e.Target, s.ofKind(volume.LUKS)[0].Name()).
			Then("attach with -F, start the guest, and use `vmprep start`")
	}
	return mountFailed(e.Target, fmt.Errorf("%w%s", err, s.caveat()))
}

func (s storage) tryMount(e volume.Entry) error {
	switch {
	case e.Binds():
		return unix.Mount(e.Source, e.Target, "", unix.MS_BIND|unix.MS_REC, "")
	case e.Type == "tmpfs":
		return unix.Mount("tmpfs", e.Target, "tmpfs", 0, "")
	}
	v, err := volume.Find(s.volumes, e.Source)
	if err != nil {
		return err
	}
	if !v.Mountable() {
		return fmt.Errorf("%s is not ext4, XFS, btrfs or FAT", e.Source)
	}
	return s.mountOf(v, e.Target, btrfsOptions(e, "subvol", "subvolid", "compress", "compress-force")...).do(unix.MS_NOATIME)
}

// btrfsOptions returns those of the named options that e has. No others are
// passed on: they tune or restrict a running system.
func btrfsOptions(e volume.Entry, names ...string) []string {
	var options []string
	for _, name := range names {
		if value := e.Value(name); value != "" {
			options = append(options, name+"="+value)
		}
	}
	return options
}

func mountFailed(target string, err error) error {
	return fault.New(unmountable, "mount the guest's %s: %w", target, err).
		Then("check that the XML lists all of the VM's disks, or attach with -F and use `vmprep start`")
}
