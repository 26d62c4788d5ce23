package lab

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// nobody runs libvirtd when the lab is root's: as root it would be the
// machine's own system daemon.
const nobody = 65534

// A Libvirtd is a private, unprivileged libvirt daemon.
type Libvirtd struct {
	Dir    string // Its home, where QEMU may write.
	Socket string
	URI    string

	t       T
	process *Process
}

// StartLibvirtd starts a daemon that ends, with its guests, when t does.
func StartLibvirtd(t T) *Libvirtd {
	t.Helper()
	l := &Libvirtd{t: t, Dir: TempDir(t)}
	l.Socket = filepath.Join(l.Dir, "libvirt/libvirt-sock")
	l.URI = "qemu+unix:///session?socket=" + l.Socket
	Must(t, os.Mkdir(filepath.Join(l.Dir, "libvirt"), 0o755))
	// Without this QEMU's output would need a second daemon, virtlogd.
	conf := "stdio_handler = \"file\"\nsecurity_driver = \"none\"\nmax_core = 0\n"
	Must(t, os.WriteFile(filepath.Join(l.Dir, "libvirt/qemu.conf"), []byte(conf), 0o644))
	l.Give(l.Dir, filepath.Join(l.Dir, "libvirt"))
	ShowOnFailure(t, "libvirtd", filepath.Join(l.Dir, "libvirtd.log"))
	t.Cleanup(l.killGuests)
	l.Start()
	return l
}

// Give lets QEMU write to paths.
func (l *Libvirtd) Give(paths ...string) {
	l.t.Helper()
	if os.Geteuid() != 0 {
		return
	}
	for _, path := range paths {
		Must(l.t, os.Chown(path, nobody, nobody))
	}
}

// Start starts the daemon again after [Libvirtd.Stop].
func (l *Libvirtd) Start() {
	l.t.Helper()
	cmd := exec.Command("/usr/sbin/libvirtd")
	cmd.Dir = l.Dir
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}
	for _, name := range []string{"HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"} {
		cmd.Env = append(cmd.Env, name+"="+l.Dir)
	}
	cmd.Env = append(cmd.Env, "XDG_CACHE_HOME="+filepath.Join(l.Dir, "cache"))
	if os.Geteuid() == 0 {
		user := &syscall.Credential{Uid: nobody, Gid: nobody, Groups: kvmGroups()}
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	}
	l.process = Background(l.t, cmd, filepath.Join(l.Dir, "libvirtd.log"))
	Eventually(l.t, "libvirtd to listen", func() bool {
		if l.process.Exited() {
			l.t.Fatalf("libvirtd exited")
		}
		conn, err := net.Dial("unix", l.Socket)
		return err == nil && conn.Close() == nil
	})
}

// Stop ends the daemon. Its guests keep running.
func (l *Libvirtd) Stop() { l.process.Stop() }

// killGuests ends what a test that failed half-way left running.
func (l *Libvirtd) killGuests() {
	files, _ := filepath.Glob(filepath.Join(l.Dir, "libvirt/qemu/run/*.pid"))
	for _, file := range files {
		data, _ := os.ReadFile(file)
		pid, _ := strconv.Atoi(strings.TrimSpace(string(data)))
		// The id may have passed to a process that is not ours.
		if cmdline, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/cmdline"); strings.Contains(string(cmdline), l.Dir) {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}
}

// Virsh runs virsh against the daemon and returns what it printed.
func (l *Libvirtd) Virsh(args ...string) string {
	l.t.Helper()
	out, err := l.TryVirsh(args...)
	if err != nil {
		l.t.Fatalf("virsh %s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return out
}

// TryVirsh is [Libvirtd.Virsh] for a command that may fail.
func (l *Libvirtd) TryVirsh(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "virsh", append([]string{"-q", "-c", l.URI}, args...)...)
	cmd.Env = append(os.Environ(), "LC_ALL=C", "LIBVIRT_AUTOSTART=0")
	out, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), err
}
