//go:build linux

package offline

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	probeDir = "/probe"
	maxFstab = 1 << 20
)

// errWindows is what a search for a Linux root finds on Windows's disks.
var errWindows = errors.New("the disks hold Windows")

// noReplay keeps a read-only mount from replaying its journal. A look at a
// data disk must not change it.
var noReplay = map[volume.Kind]string{volume.Ext4: "noload", volume.XFS: "norecovery", volume.Btrfs: "rescue=nologreplay"}

// A root is a filesystem, or a subvolume of one, that looks like a system's.
type root struct {
	volume.Volume
	subvolume string // Empty for the default one.
	fstab     []volume.Entry
}

func (r root) String() string { return strings.TrimSpace(r.Name() + " " + r.subvolume) }

func (s *storage) findRoot() (root, error) {
	if asleep := s.ofKind(volume.Hibernated); len(asleep) > 0 {
		return root{}, hibernatedTo(asleep[0].Name())
	}
	var roots []root
	for _, v := range volume.Filesystems(s.volumes) {
		if v.Kind == volume.VFAT {
			continue
		}
		found, err := s.rootsOn(v)
		if err != nil {
			s.close(v.Name(), err.Error())
		}
		roots = append(roots, found...)
	}
	r, err := s.choose(roots)
	if e, listed := r.entry(); listed {
		volume.NameAfter(s.volumes, r.Node, e.Source)
	}
	return r, err
}

func hibernatedTo(swap string) error {
	return fault.New(hibernated, "%s holds the memory of a hibernated guest, which a change to its disks would corrupt", swap).
		Then("resume the guest on its old host and shut it down")
}

// checkSwapFiles runs inside the guest. Swap on a device was seen in the survey.
func checkSwapFiles(fstab []volume.Entry) error {
	for _, e := range fstab {
		if info, err := os.Stat(e.Source); err != nil || e.Type != string(volume.Swap) || !info.Mode().IsRegular() {
			continue
		}
		contents, err := identify(e.Source)
		if err != nil {
			return fmt.Errorf("look for a hibernated guest in its swap: %w", err)
		}
		if contents.Kind == volume.Hibernated {
			return hibernatedTo(e.Source)
		}
	}
	return nil
}

// choose passes over backups and snapshots, whose fstab puts the root elsewhere.
func (s storage) choose(roots []root) (root, error) {
	var own []root
	for _, r := range roots {
		if s.ownsFstab(r) {
			own = append(own, r)
		}
	}
	locked := s.ofKind(volume.LUKS)
	switch {
	case len(own) == 1:
		return own[0], nil
	case len(own) > 1:
		return root{}, fault.New(manyRoots, "both %s and %s hold a system", own[0], own[1]).
			Then("take the disk that is not booted out of the XML, or attach with -F and use `vmprep start`")
	case len(locked) > 0:
		return root{}, fault.New(encrypted, "the guest's root is not in the clear, and %s is encrypted with LUKS", locked[0].Name()).
			Then("attach with -F, start the guest, and use `vmprep start`")
	case len(roots) == 1 && len(s.closed) == 0 && errors.Is(s.rootSource(roots[0]), volume.ErrAbsent):
		// Its fstab has a name that only its old hardware had.
		return roots[0], nil
	case len(roots) == 0 && len(s.closed) == 0 && len(s.ofKind(volume.NTFS, volume.BitLocker)) > 0:
		return root{}, errWindows
	}
	return root{}, fault.New(noRoot, "found no Linux root on ext4, XFS or btrfs%s", s.caveat()).
		Then("check the disks and their formats in the XML, or attach with -F and use `vmprep start`")
}

func (s storage) caveat() string {
	if len(s.closed) == 0 {
		return ""
	}
	return " (could not open " + strings.Join(s.closed, "; ") + ")"
}

func (r root) entry() (volume.Entry, bool) {
	if len(r.fstab) == 0 || r.fstab[0].Target != "/" {
		return volume.Entry{}, false
	}
	return r.fstab[0], true
}

// rootSource says why r's fstab does not give r's own volume as the root.
func (s storage) rootSource(r root) error {
	e, listed := r.entry()
	if !listed {
		return nil
	}
	v, err := volume.Find(s.volumes, e.Source)
	if err == nil && v.Node != r.Node {
		return errors.New("it is another volume")
	}
	return err
}

func (s storage) ownsFstab(r root) bool {
	e, _ := r.entry()
	return s.rootSource(r) == nil && strings.Trim(e.Value("subvol"), "/") == r.subvolume
}

func (s storage) rootsOn(v volume.Volume) ([]root, error) {
	if err := load(protocol.Feature(v.Kind)); err != nil {
		return nil, err
	}
	var roots []root
	err := s.peek(v, "", func() {
		if fstab, ok := systemAt(probeDir); ok {
			r := root{v, "", fstab}
			// Snapper's default subvolume lies deep, and fstab may or may not name it.
			if e, _ := r.entry(); e.Value("subvol") != "" {
				r.subvolume = subvolumeAt(probeDir)
			}
			roots = append(roots, r)
		}
	})
	if err != nil || v.Kind != volume.Btrfs {
		return roots, err
	}
	// The root is often a subvolume that only the bootloader names.
	const topLevel = "subvolid=5"
	err = s.peek(v, topLevel, func() {
		entries, _ := os.ReadDir(probeDir)
		for _, e := range entries {
			if fstab, ok := systemAt(path.Join(probeDir, e.Name())); ok && e.IsDir() {
				if r := (root{v, e.Name(), fstab}); len(roots) == 0 || s.ownsFstab(r) && roots[0].subvolume != r.subvolume {
					roots = append(roots, r)
				}
			}
		}
	})
	return roots, err
}

// subvolumeAt returns the path of the btrfs subvolume that is mounted at dir.
func subvolumeAt(dir string) string {
	for _, e := range volume.ParseFstab(value("/proc/self/mounts")) {
		if e.Target == dir {
			return strings.Trim(e.Value("subvol"), "/")
		}
	}
	return ""
}

func (s storage) peek(v volume.Volume, option string, look func()) error {
	options := []string{noReplay[v.Kind]}
	if option != "" {
		options = append(options, option)
	}
	err := s.mountOf(v, probeDir, options...).do(unix.MS_RDONLY)
	if errors.Is(err, unix.EINVAL) && v.Kind == volume.Ext4 {
		// ext2 has no journal, and refuses the option.
		err = s.mountOf(v, probeDir).do(unix.MS_RDONLY)
	}
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: it is damaged, or has a format that the scratch VM's kernel does not support", err)
	}
	if err != nil {
		return err
	}
	look()
	return unix.Unmount(probeDir, 0)
}

// systemAt reports whether dir is a system's root, and returns its fstab.
func systemAt(dir string) ([]volume.Entry, bool) {
	if slices.ContainsFunc([]string{"etc", "sbin", "usr", "var"}, func(name string) bool {
		_, err := os.Lstat(path.Join(dir, name))
		return err != nil
	}) {
		return nil, false
	}
	fstab, err := readFstab(path.Join(dir, "etc/fstab"))
	return fstab, err == nil
}

func readFstab(name string) ([]volume.Entry, error) {
	f, err := os.OpenFile(name, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxFstab+1))
	if len(text) > maxFstab {
		return nil, fmt.Errorf("its fstab is over %d MiB", maxFstab>>20)
	}
	return volume.ParseFstab(string(text)), err
}
