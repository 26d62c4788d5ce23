//go:build linux

// Package changes finds the files, links and folders that were created or
// replaced while it watched, whichever program made them.
//
// The kernel's fanotify names them at no cost, however large the filesystem.
// Where that cannot be had, the filesystem is searched by change time instead,
// unless it holds too many files. An answer is never silently incomplete.
package changes

import (
	"fmt"
	"os"
	"slices"
	"time"
)

// A Watch covers the ext, XFS and btrfs filesystems that the calling thread
// had mounted when it started. It must be used under the same root.
type Watch struct {
	since       time.Time
	filesystems []watched
	mountPoints []string // Of every kind, for a search to stop at.
}

type watched struct {
	filesystem
	events    int   // A fanotify descriptor.
	unwatched error // Why there is none.
}

// Start begins to watch.
func Start() (*Watch, error) {
	table, err := os.ReadFile("/proc/thread-self/mountinfo")
	if err != nil {
		return nil, err
	}
	filesystems, mountPoints := parseMountinfo(string(table))
	// Small inodes keep whole seconds, from a clock that lags by a tick.
	w := &Watch{since: time.Now().Add(-2 * time.Second), mountPoints: mountPoints}
	for _, f := range filesystems {
		events, err := f.mark()
		w.filesystems = append(w.filesystems, watched{f, events, err})
	}
	return w, nil
}

// Stop returns the sorted paths of all that is new and still exists. It may
// list more. It tells progress of each filesystem that it has to search.
func (w *Watch) Stop(progress func(detail string)) ([]string, error) {
	var all []string
	for _, f := range w.filesystems {
		paths, unwatched := f.reported()
		if unwatched != nil {
			progress(fmt.Sprintf("searching %s for new files (%v)", f.mountPoints[0], unwatched))
			var err error
			if paths, err = search(f.mountPoints, w.mountPoints, w.since, maxSearched); err != nil {
				return nil, fmt.Errorf("%s could be neither watched (%w) nor searched (%w)", f.mountPoints[0], unwatched, err)
			}
		}
		all = append(all, paths...)
	}
	slices.Sort(all)
	return slices.Compact(all), nil
}
