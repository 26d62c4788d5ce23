//go:build linux

package cdrom

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
)

// Where ISO 9660 has its primary volume descriptor, and the label in that.
const (
	descriptorOffset = 16 * 2048
	labelStart       = 40
	labelEnd         = 72
)

type volume struct {
	fs.FS
	io.Closer
}

// Open mounts the disc outside the tree of folders, so the mount lasts only as
// long as the volume is open. A killed agent leaves nothing mounted.
func (d drive) Open() (agent.Volume, error) {
	if err := d.use(checkLabel); err != nil {
		return nil, err
	}
	root, err := d.mountDetached()
	if err != nil {
		root, err = d.mountAndDetach()
	}
	if err != nil {
		return nil, err
	}
	return volume{root.FS(), root}, nil
}

// mountDetached needs Linux 5.2. The mount table never changes, so systemd is
// not woken to read it and to tell all its listeners.
func (d drive) mountDetached() (*os.Root, error) {
	config, err := unix.Fsopen("iso9660", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(config)
	if err := errors.Join(unix.FsconfigSetString(config, "source", string(d)), unix.FsconfigSetFlag(config, "ro")); err != nil {
		return nil, err
	}
	if err := unix.FsconfigCreate(config); err != nil {
		return nil, err
	}
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV|unix.MOUNT_ATTR_NOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(mount)
	return os.OpenRoot(fmt.Sprintf("/proc/self/fd/%d", mount))
}

func (d drive) mountAndDetach() (*os.Root, error) {
	dir, err := os.MkdirTemp("/run", "vmprep-disc-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(dir)
	if err := unix.Mount(string(d), dir, "iso9660", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return nil, fmt.Errorf("mount %s: %w", d, err)
	}
	defer unix.Unmount(dir, unix.MNT_DETACH) //nolint:errcheck // The eject unmounts whatever is left.
	return os.OpenRoot(dir)
}

func checkLabel(fd int) error {
	tray, err := trayOf(fd)
	if err != nil {
		return err
	}
	if tray != agent.TrayLoaded {
		return errors.New("no disc")
	}
	descriptor := make([]byte, labelEnd)
	if _, err := unix.Pread(fd, descriptor, descriptorOffset); err != nil {
		return err
	}
	if !strings.HasPrefix(string(descriptor), "\x01CD001") || strings.TrimRight(string(descriptor[labelStart:]), " ") != protocol.DiscLabel {
		return errors.New("another disc")
	}
	return nil
}

// unmountAll does its best: the eject works even if a mount stays.
func (d drive) unmountAll() {
	var st unix.Stat_t
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil || unix.Stat(string(d), &st) != nil {
		return
	}
	device := fmt.Sprintf("%d:%d", unix.Major(st.Rdev), unix.Minor(st.Rdev))
	for _, dir := range mountPoints(string(table), device) {
		if unix.Unmount(dir, unix.UMOUNT_NOFOLLOW) != nil {
			_ = unix.Unmount(dir, unix.UMOUNT_NOFOLLOW|unix.MNT_DETACH)
		}
	}
}

var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

// mountPoints returns where a mountinfo table has a device, latest first. It
// leaves out any place that something else has been mounted on or under since,
// because unmounting that path would take the wrong filesystem away.
func mountPoints(table, device string) []string {
	var dirs []string
	for line := range strings.Lines(table) {
		f := strings.Split(line, " ")
		if len(f) < 5 {
			continue
		}
		dir := unescape.Replace(f[4])
		if f[2] == device {
			dirs = append(dirs, dir)
			continue
		}
		dirs = slices.DeleteFunc(dirs, func(ours string) bool { return strings.HasPrefix(dir+"/", ours+"/") })
	}
	slices.Reverse(dirs)
	return dirs
}
