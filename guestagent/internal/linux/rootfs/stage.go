//go:build linux

package rootfs

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

// An edit is a file's staged contents.
type edit struct {
	path          string // With no link in it.
	before, after []byte
	summaries     []string
}

func (t *Tree) find(name string) int {
	if len(t.staged) == 0 {
		return -1
	}
	name = t.Resolve(name)
	return slices.IndexFunc(t.staged, func(e edit) bool { return e.path == name })
}

// Why a file cannot be replaced. Only its owner may lift either.
var (
	ErrImmutable = errors.New("is marked immutable or append-only")
	ErrReadOnly  = errors.New("is on a read-only filesystem")
	// ErrSigned is for a file that a bootloader checks against a signature.
	ErrSigned = errors.New("has a signature, which an edit would break")
)

// Edit stages what change makes of a file, which is empty if it is missing.
// The summary is a phrase in the past tense, for the report. If the contents
// stay the same, nothing is staged.
func (t *Tree) Edit(name, summary string, change func([]byte) ([]byte, error)) error {
	before, err := t.Read(name)
	if err != nil {
		return err
	}
	after, err := change(slices.Clone(before))
	if err != nil || bytes.Equal(before, after) {
		return err
	}
	if t.Exists(name + ".sig") {
		return fmt.Errorf("%s %w", name, ErrSigned)
	}
	if err := t.CheckReplaceable(name); err != nil {
		return err
	}
	i := t.find(name)
	if i < 0 {
		i, t.staged = len(t.staged), append(t.staged, edit{path: t.Resolve(name), before: before})
	}
	e := &t.staged[i]
	if e.after = after; !slices.Contains(e.summaries, summary) {
		e.summaries = append(slices.Clip(e.summaries), summary)
	}
	return nil
}

// Replace is [Tree.Edit] for contents that the caller has made from a read.
func (t *Tree) Replace(name, summary, text string) error {
	return t.Edit(name, summary, func([]byte) ([]byte, error) { return []byte(text), nil })
}

// Savepoint returns a function that drops whatever is staged from now on.
func (t *Tree) Savepoint() (rollBack func()) {
	saved := slices.Clone(t.staged)
	return func() { t.staged = slices.Clone(saved) }
}

// CheckReplaceable says why a new file could not take name's place.
func (t *Tree) CheckReplaceable(name string) error {
	name = t.Resolve(name)
	for _, name := range []string{name, path.Dir(name)} {
		if errors.Is(unix.Access(t.Local(name), unix.W_OK), unix.EROFS) {
			return fmt.Errorf("%s %w", name, ErrReadOnly)
		}
		if f, err := t.Open(name); err == nil {
			locked := immutable(f)
			f.Close()
			if locked {
				return fmt.Errorf("%s %w", name, ErrImmutable)
			}
		}
	}
	return nil
}

// From linux/fs.h.
const flagImmutable, flagAppendOnly = 0x10, 0x20

func immutable(f *os.File) bool {
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	return err == nil && flags&(flagImmutable|flagAppendOnly) != 0
}
