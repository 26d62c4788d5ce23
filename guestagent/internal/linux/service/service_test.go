//go:build linux

package service

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/presence"
	"github.com/vmprep/vmprep/protocol/fault"
)

func TestInstallRegistersForTheNextBoot(t *testing.T) {
	for _, c := range []struct {
		dirs         []string
		link, target string
	}{
		{
			[]string{"run/systemd/system", "etc/systemd/system", "etc/init.d", "etc/rc2.d"},
			"etc/systemd/system/multi-user.target.wants/vmprep-guest.service", "/etc/systemd/system/vmprep-guest.service",
		},
		{[]string{"etc/init.d", "etc/rc2.d"}, "etc/rc2.d/S90vmprep-guest", "/etc/init.d/vmprep-guest"},
		{
			[]string{"sbin/openrc-run", "etc/runlevels/default", "etc/init.d", "etc/rc2.d"},
			"etc/runlevels/default/vmprep-guest", "/etc/init.d/vmprep-guest",
		},
	} {
		s := Service{Root: t.TempDir()}
		for _, dir := range c.dirs {
			must(t, os.MkdirAll(s.path(dir), 0o755))
		}
		from := filepath.Join(t.TempDir(), "agent")
		must(t, os.WriteFile(from, []byte("agent"), 0o600))
		must(t, s.Install(t.Context(), from))
		must(t, s.Install(t.Context(), ""))

		if target, _ := os.Readlink(s.path(c.link)); target != c.target || !presence.Exists(s.path(target)) {
			t.Errorf("%s leads to %q, want %s", c.link, target, c.target)
		}
		if info, err := os.Stat(s.Program()); err != nil || info.Mode() != 0o755 || info.Size() != 5 {
			t.Errorf("the agent is %v, %v", info, err)
		}
		if early, _ := filepath.Glob(s.path("etc/rc[1S].d/S*")); early != nil {
			t.Errorf("it would start in single-user mode: %v", early)
		}
	}
}

func TestAnAgentInTheFallbackFolderStaysThere(t *testing.T) {
	s := Service{Root: t.TempDir()}
	for _, dir := range []string{"run/systemd/system", "etc/systemd/system", "usr/sbin", "usr/local/sbin"} {
		must(t, os.MkdirAll(s.path(dir), 0o755))
	}
	must(t, os.WriteFile(s.path(fallbackPath), nil, 0o755))
	must(t, os.WriteFile(s.path(programPath), nil, 0o755))
	must(t, s.Install(t.Context(), os.Args[0]))

	text, err := os.ReadFile(s.path(systemd().file))
	must(t, err)
	if !strings.Contains(string(text), "ExecStart="+fallbackPath) || strings.Contains(string(text), programPath) {
		t.Errorf("the unit is:\n%s", text)
	}
	if s.Program() != s.path(fallbackPath) || presence.Exists(s.path(programPath)) {
		t.Errorf("the agent is %s, or a second one is left", s.Program())
	}
}

func TestInstallLeavesAnUnknownInitAlone(t *testing.T) {
	s := Service{Root: t.TempDir()}
	err := s.Install(t.Context(), os.Args[0])
	if entries, _ := os.ReadDir(s.Root); !fault.Is(err, agent.ServiceFailed) || len(entries) > 0 || s.KnowsInit() {
		t.Errorf("got %v and made %v", err, entries)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
