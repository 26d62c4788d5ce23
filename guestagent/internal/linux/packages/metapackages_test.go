//go:build linux

package packages

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
)

// apt returns a command of the real apt that sees nothing but the guest.
func (g *guest) apt(name string, args ...string) program.Command {
	g.Helper()
	for _, dir := range []string{"etc/apt/apt.conf.d", "etc/apt/preferences.d", "var/lib/apt/lists/partial", "var/cache/apt", "var/log/apt"} {
		must(g.T, os.MkdirAll(filepath.Join(g.root, dir), 0o755))
	}
	config := filepath.Join(g.root, "apt.conf")
	write(g.T, config, `Dir "`+g.root+`"; Dir::State::status "`+g.root+`/var/lib/dpkg/status";`+"\n")
	return program.New("env", append([]string{"APT_CONFIG=" + config, name}, args...)...)
}

// aptWouldTake lists what `apt-get autoremove` would remove.
func (g *guest) aptWouldTake() []string {
	g.Helper()
	out, err := g.apt("apt-get", "--simulate", "autoremove").Query(g.Context())
	must(g.T, err)
	var names []string
	for line := range strings.Lines(out) {
		if rest, ok := strings.CutPrefix(line, "Remv "); ok {
			names = append(names, strings.Fields(rest)[0])
		}
	}
	slices.Sort(names)
	return names
}

func TestAMetapackageGoesAndAptKeepsWhatItPulledIn(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(
		spec{name: "libmspack"}, spec{name: "lvm2", needs: "libaio"}, spec{name: "libaio"}, spec{name: "htop"}, spec{name: "screen"},
		spec{name: "postfix", fields: "Provides: mail-transport-agent\n"}, spec{name: "orphan"},
		spec{name: "open-vm-tools", needs: "libmspack"},
		spec{name: "ubuntu-server", meta: true, needs: "lvm2 (>= 1), open-vm-tools | absent, mail-transport-agent", fields: "Recommends: htop\nSuggests: screen\n"},
		spec{name: "site-server", meta: true, needs: "ubuntu-server"},
	)
	// Minimized images keep documentation off the disk.
	must(t, os.RemoveAll(filepath.Join(g.root, "usr/share/doc")))
	g.run(g.apt("apt-mark", "auto", "libmspack", "lvm2", "libaio", "htop", "screen", "postfix", "orphan", "open-vm-tools", "ubuntu-server"))

	s := At(g.root)
	planned, err := s.Plan(t.Context(), g.job)
	must(t, err)
	want := protocol.Package{Name: "site-server", Version: "1.0-1", Format: g.format, Family: "vmware", Metapackage: true}
	if len(planned) != 3 || planned[0] != want || !strings.Contains(strings.Join(g.progress, "\n"), "ubuntu-server goes with the tools") {
		t.Errorf("planned %+v, and said %q", planned, g.progress)
	}
	must(t, s.Remove(t.Context(), g.job))
	g.wantInstalled("htop 1.0-1", "libaio 1.0-1", "libmspack 1.0-1", "lvm2 1.0-1", "orphan 1.0-1", "postfix 1.0-1", "screen 1.0-1")
	g.wantChanges(
		"removed open-vm-tools 1.0-1",
		"removed site-server 1.0-1, a metapackage that needed the tools",
		"removed ubuntu-server 1.0-1, a metapackage that needed the tools",
		"told apt to keep what site-server, ubuntu-server had pulled in",
	)
	// The orphan shows that apt reads the marks, and that no others changed.
	if got := g.aptWouldTake(); !slices.Equal(got, []string{"orphan"}) {
		t.Errorf("autoremove would take %q", got)
	}
}
