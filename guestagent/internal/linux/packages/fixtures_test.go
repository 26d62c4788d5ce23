//go:build linux

package packages

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/filelock"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// TestMain lets the test binary be the other process that holds a lock.
func TestMain(m *testing.M) {
	if path := os.Getenv("HOLD_LOCK"); path != "" {
		lock, err := filelock.Take(path)
		fmt.Println(err)
		_, _ = os.Stdin.Read(make([]byte, 1))
		lock.Close()
		return
	}
	os.Exit(m.Run())
}

func holdLock(t *testing.T, path string) (release func()) {
	t.Helper()
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), "HOLD_LOCK="+path)
	stdin, _ := cmd.StdinPipe()
	stdout, _ := cmd.StdoutPipe()
	must(t, cmd.Start())
	release = func() {
		stdin.Close()
		_ = cmd.Wait()
	}
	t.Cleanup(release)
	if line, _ := bufio.NewReader(stdout).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("take %s: %s", path, line)
	}
	return release
}

// A spec is a package with one file, /opt/NAME.
type spec struct {
	name, version, needs, arch string
	// stuck makes its removal script fail with these words.
	stuck string
	// prerm is a dpkg package's whole removal script.
	prerm string
	// meta puts its file under /usr/share/doc instead.
	meta bool
	// fields are more lines of its control file or preamble.
	fields string
}

func (s spec) file() string {
	if s.meta {
		return "/usr/share/doc/" + s.name + "/copyright"
	}
	return "/opt/" + s.name
}

// A guest is a temporary root with a real dpkg or rpm database.
type guest struct {
	*testing.T
	format protocol.Format
	root   string
	job    *agent.Job

	progress, changes []string
	warnings          []*fault.Error
}

// eachManager runs a test against dpkg and against rpm.
func eachManager(t *testing.T, test func(g *guest)) {
	t.Parallel()
	for _, format := range []protocol.Format{protocol.FormatDeb, protocol.FormatRPM} {
		t.Run(string(format), func(t *testing.T) {
			t.Parallel()
			test(newGuest(t, format))
		})
	}
}

func newGuest(t *testing.T, format protocol.Format) *guest {
	g := &guest{T: t, format: format, root: t.TempDir()}
	g.job = &agent.Job{
		Catalogue: catalogue.Default(),
		Progress:  func(s string) { g.progress = append(g.progress, s) },
		Changed:   func(s string) { g.changes = append(g.changes, s) },
		Warn:      func(w *fault.Error) { g.warnings = append(g.warnings, w) },
	}
	return g
}

func (g *guest) manager() manager {
	if g.format == protocol.FormatRPM {
		return rpm{g.root, "/var/lib/rpm"}
	}
	return dpkg{g.root, filepath.Join(g.root, "var/lib/dpkg")}
}

// has installs packages by hand.
func (g *guest) has(specs ...spec) {
	g.Helper()
	var files []string
	for _, s := range specs {
		files = append(files, g.build(s))
	}
	switch m := g.manager().(type) {
	case rpm:
		g.run(m.command(append([]string{"--install"}, files...)...))
	case dpkg:
		must(g.T, os.MkdirAll(m.admin, 0o755))
		g.run(m.command(append([]string{"--force-unsafe-io", "--install"}, files...)...))
	}
}

func (g *guest) build(s spec) string {
	g.Helper()
	dir := g.TempDir()
	s.version = cmp.Or(s.version, "1.0")
	file := filepath.Join(dir, "package."+string(g.format))
	if g.format == protocol.FormatRPM {
		g.buildRPM(dir, s)
		return file
	}
	control := fmt.Sprintf("Package: %s\nVersion: %s-1\nArchitecture: %s\nMaintainer: test\nDescription: test\n", s.name, s.version, cmp.Or(s.arch, "all"))
	if s.needs != "" {
		control += "Depends: " + s.needs + "\n"
	}
	if s.stuck != "" {
		s.prerm = "echo " + s.stuck + "; exit 1"
	}
	if s.prerm != "" {
		write(g.T, filepath.Join(dir, "tree/DEBIAN/prerm"), "#!/bin/sh\n"+s.prerm+"\n")
	}
	write(g.T, filepath.Join(dir, "tree/DEBIAN/control"), control+s.fields)
	write(g.T, filepath.Join(dir, "tree", s.file()), "")
	g.run(program.New("dpkg-deb", "-Znone", "--build", filepath.Join(dir, "tree"), file))
	return file
}

func (g *guest) buildRPM(dir string, s spec) {
	g.Helper()
	text := fmt.Sprintf("Name: %s\nVersion: %s\nRelease: 1\nSummary: test\nLicense: none\nAutoReqProv: no\n", s.name, s.version)
	if s.needs != "" {
		text += "Requires: " + s.needs + "\n"
	}
	text += s.fields + "%description\n%files\n" + s.file() + "\n"
	if s.stuck != "" {
		// The root has no shell.
		text += "%preun -p <lua>\nerror('" + s.stuck + "')\n"
	}
	write(g.T, filepath.Join(dir, "spec"), text)
	write(g.T, filepath.Join(dir, "tree", s.file()), "")
	g.run(program.New("rpmbuild", "-bb", "--nodeps", "--noclean", "--target", cmp.Or(s.arch, "noarch"), "--buildroot", filepath.Join(dir, "tree"),
		"--dbpath", filepath.Join(dir, "db"), "-D", "_topdir "+dir, "-D", "_rpmdir "+dir, "-D", "_rpmfilename package.rpm",
		"-D", "__check_files %{nil}", filepath.Join(dir, "spec")))
}

func (g *guest) run(c program.Command) {
	g.Helper()
	if out, err := c.Run(g.Context()); err != nil {
		g.Fatalf("%v\n%s", err, out)
	}
}

// wantInstalled asks the manager afresh, and checks each package's file too.
func (g *guest) wantInstalled(want ...string) {
	g.Helper()
	records, err := g.manager().list(g.Context())
	must(g.T, err)
	var got []string
	for _, r := range records {
		got = append(got, r.name+" "+r.version)
		if r.unfinished {
			g.Errorf("%s is unfinished", r.name)
		}
	}
	slices.Sort(got)
	if files, _ := os.ReadDir(filepath.Join(g.root, "opt")); !slices.Equal(got, want) || len(files) != len(want) {
		g.Errorf("installed: %q with files %v, want %q", got, files, want)
	}
}

func (g *guest) wantChanges(want ...string) {
	g.Helper()
	if slices.Sort(g.changes); !slices.Equal(g.changes, want) {
		g.Errorf("changes: %q, want %q", g.changes, want)
	}
}

// wantFault checks an error's code, and that its cause or output has text.
func (g *guest) wantFault(err error, code fault.Code, text string) {
	g.Helper()
	if f := fault.From(err); f == nil || f.Code != code || f.Next == "" || !strings.Contains(f.Cause+f.Output, text) {
		g.Fatalf("got %#v, want %s about %q", f, code, text)
	}
}

// wantWarning checks that one warning has a code, and text in its cause or next step.
func (g *guest) wantWarning(code fault.Code, text string) {
	g.Helper()
	if !slices.ContainsFunc(g.warnings, func(w *fault.Error) bool {
		return w.Code == code && w.Next != "" && strings.Contains(w.Cause+w.Next, text)
	}) {
		g.Errorf("warnings: %v, want %s about %q", g.warnings, code, text)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	// A parallel test's fork would hold a script open, so that it could not run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(path, []byte(text), 0o755))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v\n%s", err, fault.From(err).Output)
	}
}
