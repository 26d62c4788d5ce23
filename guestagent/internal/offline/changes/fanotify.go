//go:build linux

package changes

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
)

// mark returns the descriptor of a queue of the names that appear on f. It needs Linux 5.9.
func (f filesystem) mark() (int, error) {
	target := f.mountPoints[0]
	if f.kind == volume.Btrfs {
		// Only the top level can be marked. The mark covers every subvolume,
		// and outlasts this mount.
		top, err := os.MkdirTemp("/run", "vmprep-btrfs-")
		if err != nil {
			return -1, err
		}
		defer os.Remove(top)
		if err := unix.Mount(f.source, top, string(f.kind), 0, "subvolid=5"); err != nil {
			return -1, fmt.Errorf("mount its top level: %w", err)
		}
		defer func() { _ = unix.Unmount(top, unix.MNT_DETACH) }()
		target = top
	}
	fd, err := unix.FanotifyInit(unix.FAN_REPORT_DFID_NAME|unix.FAN_UNLIMITED_QUEUE|unix.FAN_NONBLOCK|unix.FAN_CLOEXEC, unix.O_RDONLY)
	if err != nil {
		return -1, os.NewSyscallError("fanotify_init", err)
	}
	err = unix.FanotifyMark(fd, unix.FAN_MARK_ADD|unix.FAN_MARK_FILESYSTEM, unix.FAN_CREATE|unix.FAN_MOVED_TO|unix.FAN_ONDIR, unix.AT_FDCWD, target)
	if err != nil {
		_ = unix.Close(fd)
		return -1, os.NewSyscallError("fanotify_mark", err)
	}
	return fd, nil
}

// A handle stands for a folder, wherever it has been moved to since.
type handle struct {
	kind  int32
	bytes string
}

// reported empties the queue, and returns the present paths of what it names.
func (w watched) reported() ([]string, error) {
	if w.unwatched != nil {
		return nil, w.unwatched
	}
	defer unix.Close(w.events)
	names := map[handle][]string{}
	for buffer := make([]byte, 64<<10); ; {
		n, err := unix.Read(w.events, buffer)
		if errors.Is(err, unix.EAGAIN) {
			break
		}
		if err == nil {
			err = parseEvents(buffer[:n], names)
		}
		if err != nil {
			return nil, fmt.Errorf("read fanotify's events: %w", err)
		}
	}
	var paths []string
	for h, inside := range names {
		dir, err := w.locate(h)
		if errors.Is(err, unix.ESTALE) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("find the folder of %s: %w", inside[0], err)
		}
		for _, name := range inside {
			if _, err := os.Lstat(path.Join(dir, name)); !errors.Is(err, unix.ENOENT) {
				paths = append(paths, path.Join(dir, name))
			}
		}
	}
	return paths, nil
}

// An event is fanotify_event_metadata, then fanotify_event_info_fid with its
// file_handle. The handle's bytes and a name follow.
type event struct {
	Length     uint32
	_          [4]byte
	Mask       uint64
	_          [8]byte
	InfoType   uint8
	_          [11]byte
	HandleSize uint32
	HandleKind int32
}

// parseEvents adds each event's name to those of its folder.
func parseEvents(data []byte, names map[handle][]string) error {
	for len(data) > 0 {
		var e event
		header, err := binary.Decode(data, binary.NativeEndian, &e)
		end := int64(header) + int64(e.HandleSize)
		// An overflow is reported by an event that names nothing.
		if err != nil || e.Mask&unix.FAN_Q_OVERFLOW != 0 || e.InfoType != unix.FAN_EVENT_INFO_TYPE_DFID_NAME ||
			end > int64(e.Length) || int64(e.Length) > int64(len(data)) {
			return errors.New("some were lost")
		}
		h := handle{e.HandleKind, string(data[header:end])}
		name, _, _ := bytes.Cut(data[end:e.Length], []byte{0})
		names[h] = append(names[h], string(name))
		data = data[e.Length:]
	}
	return nil
}

// locate returns a folder's path, or ESTALE if it has been removed. The latest
// mount comes first, because the system knows a bind mount's files by its target.
func (f filesystem) locate(h handle) (string, error) {
	for _, mountPoint := range slices.Backward(f.mountPoints) {
		if dir, err := pathUnder(mountPoint, h); dir != "" || err != nil {
			return dir, err
		}
	}
	return "", errors.New("it is under no mount point")
}

// pathUnder returns "" if the folder cannot be reached through this mount.
func pathUnder(mountPoint string, h handle) (string, error) {
	mount, err := os.Open(mountPoint)
	if err != nil {
		return "", err
	}
	defer mount.Close()
	fd, err := unix.OpenByHandleAt(int(mount.Fd()), unix.NewFileHandle(h.kind, []byte(h.bytes)), unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	var want, got unix.Stat_t
	if err := unix.Fstat(fd, &want); err != nil {
		return "", err
	}
	if want.Nlink == 0 {
		return "", unix.ESTALE
	}
	dir, _ := os.Readlink("/proc/thread-self/fd/" + strconv.Itoa(fd))
	if unix.Lstat(dir, &got) == nil && got.Dev == want.Dev && got.Ino == want.Ino {
		return dir, nil
	}
	return "", nil
}
