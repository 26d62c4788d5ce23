//go:build linux

package program

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/protocol"
)

// A place is somewhere that a program may be allowed to run from.
type place struct {
	name string
	// open returns the program, or a copy that has no name and so leaves
	// nothing behind.
	open func(program string) (*os.File, error)
}

// places lists them, cheapest first. The folders are those of vmprep.sh.
func places() []place {
	all := []place{{"where it is", openInPlace}, {"memory", copyToMemory}}
	for _, dir := range []string{"/tmp", "/run", "/var/tmp", "/var/lib", "/root", "/"} {
		all = append(all, folder(dir))
	}
	return all
}

// tryPlaces calls start with the program in each place, until it succeeds.
// Only trying shows what noexec mounts, SELinux and fapolicyd allow.
func tryPlaces(program string, places []place, start func(*os.File) error) error {
	if _, err := os.Stat(program); err != nil {
		return err
	}
	var reasons []string
	for _, p := range places {
		file, err := p.open(program)
		if err == nil {
			err = start(file)
			file.Close()
		}
		if err == nil {
			return nil
		}
		if errno, ok := errors.AsType[unix.Errno](err); ok {
			err = errno // The path would be that of a descriptor.
		}
		reasons = append(reasons, p.name+": "+err.Error())
	}
	return fmt.Errorf("found no place in which it may run (%s)", strings.Join(reasons, "; "))
}

func openInPlace(program string) (*os.File, error) {
	var fs unix.Statfs_t
	if unix.Statfs(program, &fs) == nil && fs.Type == unix.ISOFS_SUPER_MAGIC {
		return nil, errors.New("it would keep the disc from being ejected")
	}
	return os.Open(program)
}

func copyToMemory(program string) (*os.File, error) {
	fd, err := unix.MemfdCreate(protocol.AgentPackage, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	return fill(os.NewFile(uintptr(fd), "memory"), program)
}

func folder(dir string) place {
	return place{dir, func(program string) (*os.File, error) {
		file, err := os.CreateTemp(dir, "vmprep.")
		if err != nil {
			return nil, err
		}
		_ = os.Remove(file.Name())
		return fill(file, program)
	}}
}

// fill copies program to file, and closes it. It returns the copy opened anew,
// because the kernel runs nothing that is open for writing.
func fill(file *os.File, program string) (*os.File, error) {
	defer file.Close()
	src, err := os.Open(program)
	if err != nil {
		return nil, err
	}
	defer src.Close()
	if err := file.Chmod(0o700); err != nil {
		return nil, err
	}
	if _, err := io.Copy(file, src); err != nil {
		return nil, err
	}
	return os.Open("/proc/self/fd/" + strconv.Itoa(int(file.Fd())))
}
