//go:build linux

package bootsafe

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"path"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

const searchPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// A system reaches a guest's files and programs by the guest's own paths.
type system struct {
	*rootfs.Tree
	// run runs one of the guest's programs.
	run func(ctx context.Context, in io.Reader, out io.Writer, argv ...string) error
	// free returns the bytes available in one of the guest's folders.
	free func(dir string) (int64, error)
}

func newSystem(root string) system {
	s := system{Tree: rootfs.At(root)}
	s.run, s.free = s.runInside, s.statFree
	return s
}

func (s system) statFree(dir string) (int64, error) {
	var st unix.Statfs_t
	err := unix.Statfs(s.Local(dir), &st)
	return int64(st.Bavail * uint64(st.Bsize)), err
}

// lookPath returns the path of one of the guest's programs, or "".
func (s system) lookPath(program string) string {
	for dir := range strings.SplitSeq(searchPath, ":") {
		if name := path.Join(dir, program); s.Exists(name) {
			return name
		}
	}
	return ""
}

func (s system) runInside(ctx context.Context, in io.Reader, out io.Writer, argv ...string) error {
	program := s.lookPath(argv[0])
	if program == "" {
		return fmt.Errorf("the guest has no %s", argv[0])
	}
	var complaints tail
	cmd := exec.CommandContext(ctx, program, argv[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = in, out, &complaints
	cmd.Dir, cmd.Env = "/", []string{"PATH=" + searchPath, "LC_ALL=C", "HOME=/root"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if s.Root() != "/" {
		cmd.SysProcAttr.Chroot = s.Root()
	}
	// The builders are scripts, which tidy up if they are asked to stop.
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("run %s: %w (%s)", argv[0], err, oneLine(string(complaints)))
	}
	return nil
}

// A tail keeps as much of the end of what is written as a reason has room for.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	const keep = 240
	all := append(*t, p...)
	*t = all[max(0, len(all)-keep):]
	return len(p), nil
}
