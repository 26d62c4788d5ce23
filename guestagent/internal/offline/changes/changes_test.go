//go:build linux

package changes

import (
	"encoding/binary"
	"os"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"
)

func TestParseMountinfo(t *testing.T) {
	filesystems, mountPoints := parseMountinfo(`20 1 0:25 /@ / rw - btrfs /dev/vda2 rw,subvol=/@
21 20 0:5 / /dev rw - devtmpfs devtmpfs rw
22 20 254:1 / /boot/efi rw - vfat /dev/vda1 rw
23 20 0:25 /@var /var rw shared:1 - btrfs /dev/vda2 rw
24 23 253:0 / /var/my\040data rw - xfs /dev/mapper/a-b rw
`)
	want := []filesystem{{"0:25", "btrfs", "/dev/vda2", []string{"/", "/var"}}, {"253:0", "xfs", "/dev/mapper/a-b", []string{"/var/my data"}}}
	if !reflect.DeepEqual(filesystems, want) || len(mountPoints) != 5 {
		t.Errorf("got %v and %v", filesystems, mountPoints)
	}
}

func TestParseEvents(t *testing.T) {
	created := func(folder, name string) []byte {
		tail := folder + name + "\x00\x00"
		e := event{Mask: unix.FAN_CREATE, InfoType: unix.FAN_EVENT_INFO_TYPE_DFID_NAME, HandleSize: uint32(len(folder)), HandleKind: 1}
		e.Length = uint32(binary.Size(e) + len(tail))
		data, _ := binary.Append(nil, binary.NativeEndian, e)
		return append(data, tail...)
	}
	names := map[handle][]string{}
	err := parseEvents(slices.Concat(created("etc", "a"), created("var", "b"), created("etc", "c d")), names)
	if want := (map[handle][]string{{1, "etc"}: {"a", "c d"}, {1, "var"}: {"b"}}); err != nil || !reflect.DeepEqual(names, want) {
		t.Errorf("got %v, %v", names, err)
	}
	overflow, _ := binary.Append(nil, binary.NativeEndian, unix.FanotifyEventMetadata{Event_len: 24, Mask: unix.FAN_Q_OVERFLOW})
	for _, data := range [][]byte{overflow, slices.Concat(overflow, created("etc", "a")), created("etc", "a")[:46]} {
		if parseEvents(data, names) == nil {
			t.Errorf("%q passed for complete", data)
		}
	}
}

func TestSearch(t *testing.T) {
	dir, start := t.TempDir(), time.Now().Add(-time.Minute)
	if err := os.CopyFS(dir, fstest.MapFS{"a/file": {}, "mounted/file": {}}); err != nil {
		t.Fatal(err)
	}
	// A package manager sets a new file's modification time back.
	if err := os.Chtimes(path.Join(dir, "a/file"), time.Unix(1, 0), time.Unix(1, 0)); err != nil {
		t.Fatal(err)
	}
	dirs, skip := []string{dir}, []string{dir, path.Join(dir, "mounted")}
	if got, err := search(dirs, skip, start, 2); err != nil || !slices.Equal(got, []string{dir + "/a", dir + "/a/file"}) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := search(dirs, skip, start.Add(time.Hour), 2); err != nil || got != nil {
		t.Errorf("old files: got %v, %v", got, err)
	}
	if _, err := search(dirs, skip, start, 1); err == nil || !strings.Contains(err.Error(), "over 1 files") {
		t.Errorf("too many files: got %v", err)
	}
}
