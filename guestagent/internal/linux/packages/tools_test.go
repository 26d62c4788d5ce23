//go:build linux

package packages

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
)

func TestRemovesTheToolsAndNothingElse(t *testing.T) {
	eachManager(t, func(g *guest) {
		g.has(
			spec{name: "libmspack"},
			spec{name: "open-vm-tools", version: "12.2", needs: "libmspack"},
			spec{name: "open-vm-tools-desktop", needs: "open-vm-tools"},
			spec{name: "xe-guest-utilities"},
		)
		g.job.Catalogue = g.job.Catalogue.Select([]string{"xen"}, nil)
		s := At(g.root)

		planned, err := s.Plan(g.Context(), g.job)
		must(g.T, err)
		want := protocol.Package{Name: "open-vm-tools", Version: "12.2-1", Format: g.format, Family: "vmware"}
		if len(planned) != 2 || !slices.Contains(planned, want) {
			g.Errorf("planned %+v", planned)
		}
		g.wantInstalled("libmspack 1.0-1", "open-vm-tools 12.2-1", "open-vm-tools-desktop 1.0-1", "xe-guest-utilities 1.0-1")

		must(g.T, s.Remove(g.Context(), g.job))
		must(g.T, At(g.root).Remove(g.Context(), g.job))
		g.wantInstalled("libmspack 1.0-1", "xe-guest-utilities 1.0-1")
		g.wantChanges("removed open-vm-tools 12.2-1", "removed open-vm-tools-desktop 1.0-1")
	})
}

func TestRefusesToBreakAnotherPackageInAnyLocale(t *testing.T) {
	t.Setenv("LC_ALL", "C.UTF-8")
	t.Setenv("LANGUAGE", "de")
	t.Setenv("PATH", "/nowhere")
	for _, format := range []protocol.Format{protocol.FormatDeb, protocol.FormatRPM} {
		g := newGuest(t, format)
		g.has(spec{name: "open-vm-tools"}, spec{name: "backup-agent", needs: "open-vm-tools"})
		_, err := At(g.root).Plan(g.Context(), g.job)
		g.wantFault(err, agent.RemovalRefused, "")
		if !strings.Contains(err.Error(), "backup-agent") {
			t.Errorf("the cause does not name the package: %v", err)
		}
		g.wantInstalled("backup-agent 1.0-1", "open-vm-tools 1.0-1")
	}
}

func TestRefusesAHeldPackage(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(spec{name: "open-vm-tools"})
	status := filepath.Join(g.root, "var/lib/dpkg/status")
	text, _ := os.ReadFile(status)
	write(t, status, strings.Replace(string(text), "install ok", "hold ok", 1))
	_, err := At(g.root).Plan(g.Context(), g.job)
	g.wantFault(err, agent.RemovalRefused, "open-vm-tools is on hold")
}

func TestReportsAFailingUninstaller(t *testing.T) {
	eachManager(t, func(g *guest) {
		g.has(spec{name: "hyperv-daemons", stuck: "the daemon will not stop"})
		g.wantFault(At(g.root).Remove(g.Context(), g.job), agent.RemovalFailed, "the daemon will not stop")
		g.wantChanges()
	})
}

func TestDoesNotTrustDpkgsExitCode(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(spec{name: "open-vm-tools"})
	s := At(g.root)
	s.databases[0].manager = simulatingDpkg{g.manager().(dpkg)}
	g.wantFault(s.Remove(g.Context(), g.job), agent.RemovalFailed, "still installed")
	g.wantChanges()
}

func TestWaitsForThePackageLock(t *testing.T) {
	eachManager(t, func(g *guest) {
		g.has(spec{name: "open-vm-tools"})
		release := holdLock(g.T, g.manager().lockFiles()[0])

		impatient := At(g.root)
		impatient.patience = 0
		g.wantFault(impatient.Remove(g.Context(), g.job), Locked, "packages.test (process ")
		g.wantInstalled("open-vm-tools 1.0-1")

		g.job.Progress = func(detail string) {
			if strings.HasPrefix(detail, "waiting for") {
				release()
			}
		}
		must(g.T, At(g.root).Remove(g.Context(), g.job))
		g.wantInstalled()
	})
}

func TestTriesAgainAfterLosingTheRaceForTheLock(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(spec{name: "open-vm-tools"})
	var release func()
	g.job.Progress = func(detail string) {
		if strings.HasPrefix(detail, "removing") {
			release = holdLock(t, g.manager().lockFiles()[0])
		} else {
			release()
		}
	}
	must(t, At(g.root).Remove(g.Context(), g.job))
	g.wantInstalled()
}

func TestRecoversFromAnInterruptedDpkg(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(spec{name: "open-vm-tools", prerm: `[ -e "$DPKG_ROOT/cut" ] || { touch "$DPKG_ROOT/cut"; kill -9 $PPID; }`})
	g.run(g.manager().(dpkg).command("--unpack", g.build(spec{name: "bystander"})))
	g.wantFault(At(g.root).Remove(g.Context(), g.job), agent.RemovalFailed, "killed")

	g.job.Resumed = true
	must(t, At(g.root).Remove(g.Context(), g.job))
	g.wantInstalled("bystander 1.0-1")
	if updates, _ := os.ReadDir(filepath.Join(g.root, "var/lib/dpkg/updates")); len(updates) > 0 {
		t.Errorf("dpkg still has updates to merge: %v", updates)
	}
}

func TestScanOfABareRootCreatesNothing(t *testing.T) {
	t.Parallel()
	g := newGuest(t, "")
	found, err := At(g.root).Scan(t.Context(), g.job.Catalogue)
	if entries, _ := os.ReadDir(g.root); err != nil || len(found)+len(entries) > 0 {
		t.Errorf("found %v, created %v, error %v", found, entries, err)
	}
}

func TestTarballInstalls(t *testing.T) {
	t.Parallel()
	const parallels = "usr/lib/parallels-tools/install"
	start := func(t *testing.T, scripts map[string]string) *guest {
		g := newGuest(t, "")
		for path, script := range scripts {
			write(t, filepath.Join(g.root, path), "#!/bin/sh\n"+script)
		}
		return g
	}
	t.Run("are removed in order, whatever they exit with", func(t *testing.T) {
		g := start(t, map[string]string{
			parallels:                                    `[ "$1" = -r ] && rm "$0"`,
			"usr/bin/vmware-uninstall-tools.pl":          `read answer || rm "$0"; exit 3`,
			"opt/VBoxGuestAdditions-7.0.14/uninstall.sh": `rm "$0"`,
		})
		must(t, At(g.root).Remove(t.Context(), g.job))
		want := []string{"removed VirtualBox Guest Additions", "removed VMware Tools", "removed Parallels Tools"}
		if !slices.Equal(g.changes, want) {
			t.Errorf("changes: %q", g.changes)
		}
	})
	t.Run("fail if they only claim success", func(t *testing.T) {
		g := start(t, map[string]string{parallels: "echo all done"})
		g.wantFault(At(g.root).Remove(t.Context(), g.job), agent.RemovalFailed, "all done")
	})
	t.Run("are refused if anyone can write them", func(t *testing.T) {
		g := start(t, map[string]string{parallels: `rm "$0"`})
		must(t, os.Chmod(filepath.Join(g.root, parallels), 0o777))
		_, err := At(g.root).Plan(t.Context(), g.job)
		g.wantFault(err, agent.RemovalRefused, "other than root")
	})
}

// simulatingDpkg exits with 0 and removes nothing.
type simulatingDpkg struct{ dpkg }

func (d simulatingDpkg) remove(ctx context.Context, going []record) (string, error) {
	return "", d.simulateRemoval(ctx, going, nil)
}
