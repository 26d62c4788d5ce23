//go:build linux

package changes

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// maxSearched is more than a system's own files, and less than a data disk's.
const maxSearched = 500_000

// search lists what has a change time after since, which no program can set
// back. It enters none of the folders in skip, and gives up after limit files.
func search(dirs, skip []string, since time.Time, limit int) ([]string, error) {
	s := searcher{skip: skip, since: since, limit: limit}
	for _, dir := range dirs {
		if err := s.folder(dir); err != nil {
			return nil, err
		}
	}
	slices.Sort(s.found)
	return s.found, nil
}

type searcher struct {
	skip        []string
	since       time.Time
	limit, seen int
	found       []string
}

func (s *searcher) folder(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	for {
		// In batches, because one folder can hold millions.
		names, err := f.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := s.entry(path.Join(dir, name)); err != nil {
				return err
			}
		}
	}
}

func (s *searcher) entry(name string) error {
	if slices.Contains(s.skip, name) {
		return nil
	}
	if s.seen++; s.seen > s.limit {
		return fmt.Errorf("it has over %d files", s.limit)
	}
	var info unix.Stat_t
	if err := unix.Lstat(name, &info); err != nil {
		return &os.PathError{Op: "lstat", Path: name, Err: err}
	}
	if time.Unix(info.Ctim.Unix()).After(s.since) {
		s.found = append(s.found, name)
	}
	if info.Mode&unix.S_IFMT == unix.S_IFDIR {
		return s.folder(name)
	}
	return nil
}
