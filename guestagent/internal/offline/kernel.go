//go:build linux

package offline

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/offline/selinux"
	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
	"github.com/vmprep/vmprep/protocol"
)

// boot does as much as an init system needs to for the agent to reach its
// host and the disks.
func boot() error {
	unix.Umask(0o022)
	if err := mountAll(kernelMounts); err != nil {
		return err
	}
	for link, target := range map[string]string{"fd": "", "stdin": "/0", "stdout": "/1", "stderr": "/2"} {
		if err := os.Symlink("/proc/self/fd"+target, "/dev/"+link); err != nil {
			return err
		}
	}
	return load(protocol.FeatureDevices)
}

type mount struct{ source, target, kind, options string }

var kernelMounts = []mount{
	{"devtmpfs", "/dev", "devtmpfs", ""},
	{"devpts", "/dev/pts", "devpts", ""},
	{"proc", "/proc", "proc", ""},
	{"sysfs", "/sys", "sysfs", ""},
}

func (m mount) do(flags uintptr) error {
	if err := makeMountPoint(m.target); err != nil {
		return err
	}
	if err := unix.Mount(m.source, m.target, m.kind, flags, m.options); err != nil {
		return fmt.Errorf("mount %s: %w", m.kind, err)
	}
	return nil
}

// makeMountPoint labels what it creates at once: the mount will hide it.
func makeMountPoint(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeMountPoint(path.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	return selinux.Inherit(dir)
}

func mountAll(mounts []mount) error {
	for _, m := range mounts {
		if err := m.do(0); err != nil {
			return err
		}
	}
	return nil
}

// load loads a feature's modules. Each waits until it is needed, because the
// large filesystems take seconds to load under emulation.
func load(feature protocol.Feature) error {
	dir := "/" + protocol.ScratchModules
	list, err := os.ReadFile(path.Join(dir, string(feature)))
	if err != nil {
		return fmt.Errorf("the scratch VM's kernel has no support for %s", feature)
	}
	for name := range strings.FieldsSeq(string(list)) {
		if _, err := os.Stat("/sys/module/" + strings.TrimSuffix(name, ".ko") + "/initstate"); err == nil {
			continue
		}
		image, err := os.ReadFile(path.Join(dir, name))
		if err == nil {
			err = unix.InitModule(image, "")
		}
		// A module that speeds up some processors refuses to load on others.
		if err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("load the scratch VM's module %s: %w", name, err)
		}
	}
	return nil
}

// inside runs f on a thread whose root is dir, as are the roots of the
// programs that it starts. Process 1's own root stays, and that difference is
// how systemctl and ischroot know to leave services alone. A goroutine that f
// starts is outside again, and must use no path.
func inside(dir string, f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // For good, so that the thread ends with f.
		err := unix.Unshare(unix.CLONE_FS)
		if err == nil {
			err = errors.Join(unix.Chroot(dir), unix.Chdir("/"))
		}
		if err == nil {
			err = f()
		}
		done <- err
	}()
	return <-done
}

// endPrograms ends what the packages' scripts left running.
func endPrograms() {
	_ = unix.Kill(-1, unix.SIGKILL)
	for err := error(nil); !errors.Is(err, unix.ECHILD); {
		_, err = unix.Wait4(-1, nil, 0, nil)
	}
}

// settle has each of the guest's filesystems write all that it holds and mark
// itself clean.
func settle(root string) error {
	table, err := os.ReadFile("/proc/self/mounts")
	if err != nil {
		return err
	}
	for _, line := range slices.Backward(strings.Split(string(table), "\n")) {
		f := strings.Fields(line)
		if len(f) < 2 || !strings.HasPrefix(f[0], "/dev/") || !strings.HasPrefix(f[1]+"/", root+"/") {
			continue
		}
		dir := volume.Unescape(f[1])
		if err := flush(dir); err != nil {
			return fmt.Errorf("write out %s: %w", path.Join("/", strings.TrimPrefix(dir, root)), err)
		}
	}
	return nil
}

// flush reports a write that failed, which an unmount would not.
func flush(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	if err := errors.Join(unix.Syncfs(int(f.Fd())), f.Close()); err != nil {
		return err
	}
	if unix.Unmount(dir, 0) == nil {
		return nil
	}
	return unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, "")
}
