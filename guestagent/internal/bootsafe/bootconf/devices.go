// Package bootconf edits the files that tell a Linux guest where its disks
// are. Each edit replaces the names that depend on a disk's bus with ones that
// are stored on the disk, and so hold on the old hardware and the new. Every
// other byte stays, and an edit of its own result changes nothing.
package bootconf

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/multipath"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// An Edit returns a file's new contents, or says which line it cannot make safe.
type Edit func(data []byte, storage Storage) ([]byte, error)

// A Disk is a block device: a whole disk, a partition or a volume.
type Disk struct {
	// Names are its paths under /dev, with links, as the guest knows them.
	Names []string
	// Type and UUID are those of its contents, as blkid reports them.
	Type, UUID string
	PartUUID   string
	// Remote means that the guest reaches it by iSCSI or Fibre Channel.
	Remote bool
	// Multipath means that it is a multipath map, or a partition of one.
	Multipath bool
}

// Moves reports whether d may become a virtio disk, or a partition of one.
func (d Disk) Moves() bool {
	return !d.Remote && (d.Multipath || len(d.Names) > 0 && emulatedDisk.MatchString(d.Names[0]))
}

// NamesOn returns what a disk that [Disk.Moves] may be called on a bus whose
// disks' names start with prefix, as "vd".
func (d Disk) NamesOn(prefix string) []string {
	names := []string{"/dev/" + prefix + "a"}
	if m := emulatedDisk.FindStringSubmatch(d.Names[0]); m != nil {
		names[0] = "/dev/" + prefix + m[1]
	}
	for _, name := range d.Names {
		if strings.HasPrefix(name, "/dev/disk/") && !unstable(name) && !strings.Contains(name, "/dm-") {
			names = append(names, name)
		}
	}
	return names
}

// Disks are all of a guest's block devices, but for its optical drives.
type Disks []Disk

// Find returns the disk that has a name.
func (disks Disks) Find(name string) (Disk, bool) {
	i := slices.IndexFunc(disks, func(d Disk) bool { return slices.Contains(d.Names, path.Clean(name)) })
	if i < 0 {
		return Disk{}, false
	}
	return disks[i], true
}

// Storage is all that an [Edit] goes by.
type Storage struct {
	Disks Disks
	// Swap is the UUID of the guest's only swap device, if it has one.
	Swap string
	// Maps are the names of the multipath maps in the guest's settings.
	Maps []string
	// Keeps is set if the disks stay on their bus. It reports whether a name that
	// depends on the bus will still be there, and so needs no edit.
	Keeps func(name string) bool
}

// unstable also knows the names that depend on a disk's WWID.
func (s Storage) unstable(name string) bool {
	if s.Keeps != nil {
		return unstable(name) && !s.Keeps(name)
	}
	if disk, present := s.Disks.Find(name); present && disk.Multipath {
		return !disk.Remote && (unstable(name) || !strings.HasPrefix(name, "/dev/disk/") || strings.Contains(name, "/dm-name-"))
	}
	return unstable(name) || multipath.Names(path.Clean(name), s.Maps)
}

// tagFor returns a tag for the device that a kernel argument such as "root=" names.
func (s Storage) tagFor(arg, device string) (string, error) {
	tag, err := s.Disks.stableName(device, always)
	// An installer's name for the swap is often one that only its hardware had.
	if errors.Is(err, errAbsent) && strings.Contains(strings.ToLower(arg), "resume=") && safeID.MatchString(s.Swap) {
		return "UUID=" + s.Swap, nil
	}
	return tag, err
}

var (
	devicePath = lazyregexp.New(`/dev/+[^\s"',;]+`)
	// The end of the pattern admits globs, and rules out volume groups with
	// names like "hdd".
	busName = lazyregexp.New(`^/dev/(` +
		`([shv]|xv)d[a-z]{0,2}\d*($|[^\w/-])|nvme\d+n\d+|block/|disk/by-(path|id|diskseq)/)`)
	emulatedDisk = lazyregexp.New(`^/dev/(?:[sh]|xv)d([a-z]+\d*)$`)
	// These links are made from what is on the disk, or from its address on a SAN.
	contentID = lazyregexp.New(`^/dev/disk/(by-id/(dm-name|dm-uuid-(LVM|CRYPT)|md-name|md-uuid|lvm-pv-uuid|ptuuid)|by-path/(ip|(.*-)?fc))-`)
	// safeID needs no quoting in any of the files.
	safeID = lazyregexp.New(`^[\w-]+$`)

	errAbsent = errors.New("is not a disk that this guest has now")
)

func unstable(name string) bool {
	name = path.Clean(name)
	return busName.MatchString(name) && !contentID.MatchString(name)
}

// Unstable returns the first device name outside text's comments that depends
// on a bus, or "".
func Unstable(text string) string { return firstName(text, unstable) }

func firstName(text string, matches func(name string) bool) string {
	for line := range strings.Lines(text) {
		code, _ := cutComment(line)
		for _, name := range devicePath.FindAllString(code, -1) {
			if matches(name) {
				return name
			}
		}
	}
	return ""
}

// stableName returns a tag, such as UUID=x, for the disk called name and for
// no other. It uses the UUID of the disk's contents only if lasts allows.
func (disks Disks) stableName(name string, lasts func(Disk) bool) (string, error) {
	disk, present := disks.Find(name)
	if !present {
		return "", fmt.Errorf("%s %w", name, errAbsent)
	}
	unique := func(id func(Disk) string) bool {
		same := slices.DeleteFunc(slices.Clone(disks), func(d Disk) bool { return id(d) != id(disk) })
		return safeID.MatchString(id(disk)) && len(same) == 1
	}
	switch {
	case lasts(disk) && unique(func(d Disk) string { return d.UUID }):
		return "UUID=" + disk.UUID, nil
	case unique(func(d Disk) string { return d.PartUUID }):
		return "PARTUUID=" + disk.PartUUID, nil
	}
	return "", fmt.Errorf("%s has no lasting UUID of its own", name)
}

func always(Disk) bool { return true }

const byteOrderMark = "\ufeff"

// editLines applies edit to each line, which it gets with its ending. The error
// joins those of all the lines that fail.
func editLines(data []byte, edit func(line string) (string, error)) ([]byte, error) {
	if bytes.ContainsRune(data, 0) {
		return nil, errors.New("it is UTF-16 or binary, which Linux does not read as text")
	}
	text, marked := strings.CutPrefix(string(data), byteOrderMark)
	out := make([]byte, 0, len(data))
	if marked {
		out = append(out, byteOrderMark...)
	}
	var failures []error
	number := 0
	for line := range strings.Lines(text) {
		number++
		edited, err := edit(line)
		if code, _, found := strings.Cut(strings.TrimRight(line, "\r\n"), "\r"); found && code != "" {
			err = errors.New("it holds a carriage return, which Linux does not take for a line's end")
		}
		// A menu repeats one mistake in every entry.
		if err != nil && !slices.ContainsFunc(failures, func(f error) bool { return errors.Unwrap(f).Error() == err.Error() }) {
			failures = append(failures, fmt.Errorf("line %d: %w", number, err))
		}
		out = append(out, edited...)
	}
	if len(failures) > 0 {
		return nil, errors.Join(failures...)
	}
	return out, nil
}

// cutComment splits line at a # that begins a word and is outside quotes.
func cutComment(line string) (code, comment string) {
	var quote byte
	for i := range len(line) {
		switch c := line[i]; {
		case c == quote:
			quote = 0
		case quote != 0:
		case c == '"', c == '\'':
			quote = c
		case c == '#' && (i == 0 || line[i-1] == ' ' || line[i-1] == '\t'):
			return line[:i], line[i:]
		}
	}
	return line, ""
}

// leftover is the last word on every edited line, so that a use of a name
// that no edit understands stops the move.
func (s Storage) leftover(line string) error {
	if name := firstName(line, s.unstable); name != "" {
		return fmt.Errorf("%s is used in a way that vmprep cannot rewrite", name)
	}
	return nil
}
