//go:build linux

package packages

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
)

func (g *guest) read(name string) string {
	g.Helper()
	text, err := os.ReadFile(filepath.Join(g.root, name))
	must(g.T, err)
	return string(text)
}

// photon is a guest whose metapackage has pulled in packages in every way.
func photon(t *testing.T) *guest {
	g := newGuest(t, protocol.FormatRPM)
	g.has(
		spec{name: "open-vm-tools", needs: "libmspack"}, spec{name: "libmspack"}, spec{name: "orphan"},
		spec{name: "openssh-server", fields: "Provides: sshd()\n"}, spec{name: "iproute"}, spec{name: "vim"},
		spec{name: "minimal", meta: true, needs: "open-vm-tools >= 1, (sshd() or dropbear), /opt/iproute", fields: "Recommends: vim, absent\n"},
	)
	// Debian's dnf and zypper look for the database where Debian's rpm keeps it.
	for _, link := range []string{"root/.rpmdb", "usr/lib/sysimage/rpm"} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(g.root, link)), 0o755))
		must(t, os.Symlink(strings.Repeat("../", strings.Count(link, "/"))+"var/lib/rpm", filepath.Join(g.root, link)))
	}
	return g
}

func TestRPMFrontendsKeepWhatAMetapackagePulledIn(t *testing.T) {
	t.Parallel()
	g := photon(t)
	automatic := []string{"iproute", "libmspack", "open-vm-tools", "openssh-server", "orphan", "vim"}
	dnf := func(args ...string) program.Command {
		return program.New("dnf", append([]string{"--installroot=" + g.root, "--releasever=0", "--noplugins", "--quiet"}, args...)...)
	}
	g.run(dnf(append([]string{"mark", "remove"}, automatic...)...))
	list := strings.Join(automatic, "\n") + "\n"
	yumReason := func(name string) string { return yumDB + "/" + name[:1] + "/5ca1ab1e-" + name + "-1.0-1-noarch/reason" }
	g.files(map[string]string{zyppList: "# AutoInstalled\n" + list, tdnfList: list, yumReason("orphan"): "dep"})
	must(t, os.MkdirAll(filepath.Dir(g.root+yumReason("openssh-server")), 0o755))
	must(t, os.Link(g.root+yumReason("orphan"), g.root+yumReason("openssh-server")))

	must(t, At(g.root).Remove(t.Context(), g.job))
	g.wantInstalled("iproute 1.0-1", "libmspack 1.0-1", "openssh-server 1.0-1", "orphan 1.0-1", "vim 1.0-1")
	g.wantChanges("removed minimal 1.0-1, a metapackage that needed the tools", "removed open-vm-tools 1.0-1",
		"told dnf to keep what minimal had pulled in", "told tdnf to keep what minimal had pulled in",
		"told yum to keep what minimal had pulled in", "told zypper to keep what minimal had pulled in")

	// The orphan shows that each program reads the marks, and that no others changed.
	for _, unneeded := range []program.Command{
		dnf("repoquery", "--unneeded"),
		program.New("env", "ZYPP_LOGFILE=/dev/null", "zypper", "--root", g.root, "packages", "--unneeded"),
	} {
		out, err := unneeded.Query(t.Context())
		must(t, err)
		if got := slices.DeleteFunc(slices.Clone(automatic), func(name string) bool { return !strings.Contains(out, name) }); !slices.Equal(got, []string{"orphan"}) {
			t.Errorf("%v:\n%s", unneeded, out)
		}
	}
	if got := g.read(tdnfList) + g.read(yumReason("orphan")) + g.read(yumReason("openssh-server")); got != "open-vm-tools\norphan\n"+"dep"+"user" {
		t.Errorf("tdnf's and yum's records: %q", got)
	}
}

func TestWarnsWithTheCommandWhereMarkingFails(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatRPM)
	g.has(spec{name: "open-vm-tools"}, spec{name: "vim"}, spec{name: "minimal", meta: true, needs: "open-vm-tools, vim"})
	g.files(map[string]string{dnf4History: "not a database"})
	s := At(g.root)
	must(t, s.Remove(t.Context(), g.job))
	g.wantInstalled("vim 1.0-1")
	g.wantWarning(Unmarked, "`dnf mark install vim`")

	many := slices.Repeat([]string{"package"}, 100)
	if got := s.markCommand(frontend{command: "apt-mark manual"}, many); got != "xargs apt-mark manual < "+keepList || !slices.Equal(strings.Fields(g.read(keepList)), many) {
		t.Errorf("for a long list the command is %q", got)
	}
}

func TestMarkingChangesOnlyTheMarks(t *testing.T) {
	t.Parallel()
	r := rand.New(rand.NewPCG(2, 2))
	names := []string{"lvm2", "vim"}
	for range 500 {
		var states, wantStates, list, wantList, world string
		for range r.IntN(6) {
			name := pick(r, "lvm2", "vim", "vim-tiny", "liblvm2")
			auto, gap := pick(r, "0", "1"), pick(r, "\n", "\n\n")
			layout := pick(r,
				"Package: %s\nArchitecture: i386\nAuto-Installed: %s\n",
				"# Auto-Installed: 1\nAuto-Installed:  %[2]s\npackage: %[1]s \n")
			line := pick(r, name+"\n", name+" \n", "# "+name+"\n", "\n")
			states, list = states+fmt.Sprintf(layout, name, auto)+gap, list+line
			if slices.Contains(names, name) {
				auto = "0"
			}
			if wantStates += fmt.Sprintf(layout, name, auto) + gap; !slices.Contains(names, name) || line[0] != name[0] {
				wantList += line
			}
			world += name + pick(r, "", "=1.0-r0", "@edge", ">2") + pick(r, "\n", " ")
		}
		if got := markAptStates(states, names); got != wantStates || markAptStates(got, names) != got {
			t.Fatalf("apt's %q became %q", states, got)
		}
		if got := dropLines(list, names); got != wantList || dropLines(got, names) != got {
			t.Fatalf("the list %q became %q", list, got)
		}
		got := addToWorld(world, names)
		if all := apkNames(got); !strings.HasPrefix(got, world) || addToWorld(got, names) != got || !slices.Contains(all, "vim") || !slices.Contains(all, "lvm2") {
			t.Fatalf("the world %q became %q", world, got)
		}
	}
}
