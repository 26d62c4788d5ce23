//go:build linux

package packages

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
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

func TestAChainOfMetapackagesGoesButNotWhatCanDoWithout(t *testing.T) {
	eachManager(t, func(g *guest) {
		either, later := "open-vm-tools | qemu-guest-agent", "open-vm-tools | qemu-guest-agent (>= 2)"
		if g.format == protocol.FormatRPM {
			either, later = "(open-vm-tools or qemu-guest-agent)", "(open-vm-tools or qemu-guest-agent >= 2)"
		}
		g.has(
			spec{name: "open-vm-tools", fields: "Provides: guest-tools\n"}, spec{name: "qemu-guest-agent"}, spec{name: "hypervkvpd"},
			spec{name: "minimal", meta: true, needs: "guest-tools"},
			spec{name: "server", meta: true, needs: "minimal, hypervkvpd"},
			spec{name: "picky", meta: true, needs: later},
			spec{name: "easy", needs: either},
			spec{name: "desktop", fields: "Recommends: open-vm-tools\n"},
		)
		s := At(g.root)
		found, err := s.Scan(g.Context(), g.job.Catalogue)
		must(g.T, err)
		var listed []string
		for _, p := range found {
			if p.Metapackage {
				listed = append(listed, p.Name+" "+p.Family)
			}
		}
		if slices.Sort(listed); !slices.Equal(listed, []string{"minimal vmware", "picky vmware", "server hyperv", "server vmware"}) {
			g.Errorf("scan lists %q", listed)
		}
		g.job.Catalogue = g.job.Catalogue.Select([]string{"hyperv"}, nil)
		_, err = s.Plan(g.Context(), g.job)
		must(g.T, err)
		must(g.T, s.Remove(g.Context(), g.job))
		g.wantInstalled("desktop 1.0-1", "easy 1.0-1", "hypervkvpd 1.0-1", "qemu-guest-agent 1.0-1")
	})
}

func TestTheRefusalNamesEveryPackageThatMustStay(t *testing.T) {
	eachManager(t, func(g *guest) {
		specs := []spec{
			{name: "open-vm-tools"},
			{name: "minimal", meta: true, needs: "open-vm-tools"},
			{name: "backup", needs: "open-vm-tools"},
			{name: "portal", needs: "minimal"},
			{name: "scripted", meta: true, needs: "open-vm-tools", stuck: "no"},
		}
		want := []string{"backup needs open-vm-tools and holds /opt/backup", "portal needs minimal and holds /opt/portal", "scripted needs open-vm-tools and has a pre"}
		if g.format == protocol.FormatDeb {
			specs = append(specs,
				spec{name: "base", meta: true, needs: "open-vm-tools", fields: "Protected: yes\n"},
				spec{name: "frozen", meta: true, needs: "open-vm-tools"})
			want = append(want, "base needs open-vm-tools and is marked essential", "frozen needs open-vm-tools and is on hold")
		} else {
			specs = append(specs, spec{name: "base", meta: true, needs: "/opt/open-vm-tools", fields: "Epoch: 3\n"})
			g.files(map[string]string{"etc/dnf/protected.d/site.conf": "# minimal\nbase\n"})
			want = append(want, "base needs open-vm-tools and is protected by /etc/dnf/protected.d/site.conf")
		}
		g.has(specs...)
		if g.format == protocol.FormatDeb {
			g.run(program.New("sh", "-c", `echo frozen hold | dpkg --root="$0" --force-not-root --set-selections`, g.root))
		}
		_, planErr := At(g.root).Plan(g.Context(), g.job)
		for _, err := range []error{planErr, At(g.root).Remove(g.Context(), g.job)} {
			for _, text := range want {
				g.wantFault(err, agent.RemovalRefused, text)
			}
		}
		if installed, err := g.manager().list(g.Context()); err != nil || len(installed) != len(specs) {
			g.Errorf("installed: %v, %v", ids(installed), err)
		}
	})
}

func TestUbuntusHyperVToolsGoAndKernelUpdatesGoOn(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	status, err := os.ReadFile("testdata/ubuntu-hyperv-tools.status")
	must(t, err)
	g.files(map[string]string{"var/lib/dpkg/status": string(status)})
	found, err := At(g.root).Scan(t.Context(), g.job.Catalogue)
	if err != nil || len(found) != 4 || slices.ContainsFunc(found, func(p protocol.Package) bool { return p.Family != "hyperv" }) {
		t.Errorf("found %+v, error %v", found, err)
	}

	g.has(
		spec{name: "linux-image-5.4.0-1-azure"},
		spec{name: "linux-image-azure", meta: true, needs: "linux-image-5.4.0-1-azure"},
		spec{name: "linux-azure", meta: true, needs: "linux-image-azure, linux-cloud-tools-virtual"},
		spec{name: "site-kernel", meta: true, needs: "linux-image-5.4.0-1-azure, linux-cloud-tools-virtual"},
	)
	g.run(g.apt("apt-mark", "auto", "linux-image-azure", "linux-image-5.4.0-1-azure"))
	_, err = At(g.root).Plan(t.Context(), g.job)
	g.wantFault(err, agent.RemovalRefused, "would break site-kernel: site-kernel needs linux-cloud-tools-virtual and brings the kernel's updates")

	g.run(g.manager().(dpkg).command("--purge", "site-kernel"))
	must(t, At(g.root).Remove(t.Context(), g.job))
	installed, err := g.manager().list(t.Context())
	if taken := g.aptWouldTake(); err != nil || len(taken) > 0 || !slices.Equal(ids(installed), []string{"linux-image-5.4.0-1-azure", "linux-image-azure"}) {
		t.Errorf("installed: %q, of which autoremove would take %q; error %v", ids(installed), taken, err)
	}
}

func TestAResumedRemovalKeepsTheMarksAndTheReport(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(
		spec{name: "open-vm-tools", prerm: `[ -e "$DPKG_ROOT/cut" ] || { touch "$DPKG_ROOT/cut"; kill -9 $PPID; }`},
		spec{name: "lvm2"}, spec{name: "ubuntu-server", meta: true, needs: "lvm2, open-vm-tools"},
	)
	g.run(g.apt("apt-mark", "auto", "lvm2"))
	var err error
	g.job.Planned, err = At(g.root).Plan(t.Context(), g.job)
	must(t, err)
	g.wantFault(At(g.root).Remove(t.Context(), g.job), agent.RemovalFailed, "killed")

	// The second run removes the tools, and dies too. The third finds nothing left.
	for range 2 {
		g.job.Resumed, g.changes, g.warnings = true, nil, nil
		must(t, At(g.root).Remove(t.Context(), g.job))
		g.wantChanges("removed open-vm-tools 1.0-1", "removed ubuntu-server 1.0-1, a metapackage that needed the tools")
		g.wantWarning(NoTimeSource, "vmware")
	}
	g.wantInstalled("lvm2 1.0-1")
	if taken := g.aptWouldTake(); len(taken) > 0 {
		t.Errorf("autoremove would take %q", taken)
	}
}

func TestOnlyBoilerplateIsAnInertScript(t *testing.T) {
	const helper = "#!/bin/sh\nset -e\n# Automatically added by dh_installdeb\ndpkg-maintscript-helper dir_to_symlink /usr/share/doc/a b 1.0 -- \"$@\""
	for script, want := range map[string]bool{"": true, helper: true, helper + "; rm -r /srv": false, helper + "\ndeluser app": false, "interest /opt": false} {
		if inert(script) != want {
			t.Errorf("inert(%q) = %v", script, !want)
		}
	}
}
