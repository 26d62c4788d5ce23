//go:build linux

// Package rootfs reads and edits a Linux system's files by that system's own
// paths, wherever its root is mounted.
//
// An edit is only staged at first. Every later read of the same [Tree] sees it,
// so several edits can build on each other, and nothing reaches the disk until
// [Tree.Commit].
package rootfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	maxFileSize = 16 << 20
	maxLinks    = 40
)

// A Tree is a system's files, with the edits that have been staged.
type Tree struct {
	root   string
	staged []edit
}

// At returns the tree whose root is mounted at the folder root.
func At(root string) *Tree { return &Tree{root: filepath.Clean(root)} }

// Root returns the folder where the tree is mounted.
func (t *Tree) Root() string { return t.root }

// Resolve follows the links in name as the guest would. Its absolute links
// would otherwise lead out of a root that is not "/".
func (t *Tree) Resolve(name string) string {
	done, rest := "/", strings.Split(name, "/")
	for links := 0; len(rest) > 0; {
		next := path.Join(done, rest[0])
		rest = rest[1:]
		target, err := os.Readlink(filepath.Join(t.root, next))
		if err != nil {
			done = next
			continue
		}
		if links++; links > maxLinks {
			return next + "\x00" // No file has this name, so any use of it fails.
		}
		if path.IsAbs(target) {
			done = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return done
}

// Local returns this process's path for one of the guest's.
func (t *Tree) Local(name string) string { return filepath.Join(t.root, t.Resolve(name)) }

// Exists reports whether name leads to anything.
func (t *Tree) Exists(name string) bool {
	_, err := os.Stat(t.Local(name))
	return err == nil || t.find(name) >= 0
}

// Open opens a file as it is on the disk. It never waits on a pipe.
func (t *Tree) Open(name string) (*os.File, error) {
	return os.OpenFile(t.Local(name), os.O_RDONLY|unix.O_NONBLOCK, 0)
}

// Glob matches patterns as a shell would. It also lists a path that it cannot
// look at, so that reading it fails and nothing is passed over.
func (t *Tree) Glob(patterns ...string) []string {
	var names []string
	for _, pattern := range patterns {
		found := t.expand("/", strings.Split(pattern[1:], "/"))
		for _, e := range t.staged {
			if matched, _ := path.Match(pattern, e.path); matched && !slices.Contains(found, e.path) {
				found = append(found, e.path)
				slices.Sort(found)
			}
		}
		names = append(names, found...)
	}
	return names
}

func (t *Tree) expand(dir string, parts []string) []string {
	info, err := os.Stat(t.Local(dir))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil, len(parts) == 0:
		return []string{dir}
	case !info.IsDir():
		return nil
	case !strings.ContainsAny(parts[0], "*?["):
		return t.expand(path.Join(dir, parts[0]), parts[1:])
	}
	entries, err := os.ReadDir(t.Local(dir))
	if err != nil {
		return []string{dir}
	}
	var names []string
	for _, e := range entries {
		matched, _ := path.Match(parts[0], e.Name()) // A malformed pattern matches nothing.
		if matched && !strings.HasPrefix(e.Name(), ".") {
			names = append(names, t.expand(path.Join(dir, e.Name()), parts[1:])...)
		}
	}
	return names
}

// Read returns a file's contents. What is missing, or is not a regular file,
// is empty.
func (t *Tree) Read(name string) ([]byte, error) {
	if i := t.find(name); i >= 0 {
		return slices.Clone(t.staged[i].after), nil
	}
	return t.readDisk(name)
}

func (t *Tree) readDisk(name string) ([]byte, error) {
	f, err := t.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over %d MiB", name, maxFileSize>>20)
	}
	return data, err
}

// Value returns the text of one of the kernel's files, or "".
func (t *Tree) Value(name string) string {
	data, _ := t.Read(name) // Many such files refuse to be read when they do not apply.
	return strings.TrimSpace(string(data))
}

// Overlay returns the files that match pattern in any of dirs, sorted by their
// own names. A file hides those of its name in later folders. That is how udev,
// systemd and netplan gather their settings.
func (t *Tree) Overlay(pattern string, dirs ...string) []string {
	var names []string
	for _, dir := range dirs {
		names = append(names, t.Glob(path.Join(dir, pattern))...)
	}
	slices.SortStableFunc(names, func(a, b string) int { return strings.Compare(path.Base(a), path.Base(b)) })
	return slices.CompactFunc(names, func(a, b string) bool { return path.Base(a) == path.Base(b) })
}
