//go:build linux

package service

import (
	_ "embed"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/presence"
	"github.com/vmprep/vmprep/protocol/fault"
)

var (
	//go:embed vmprep-guest.service
	unit string
	//go:embed vmprep-guest.init
	initScript string
	//go:embed vmprep-guest.openrc
	openRCScript string
)

// A manager is what one init system needs.
type manager struct {
	file, text string
	mode       fs.FileMode
	links      []string // To file; they start it at boot.

	restart, stop       []program.Command
	registered, removed []program.Command // Tell it that the files have changed.
}

func (s Service) manager() (manager, error) {
	// The link tells for a system that is not running.
	init, _ := os.Readlink(s.path("/sbin/init"))
	switch {
	case presence.Exists(s.path("/run/systemd/system")), filepath.Base(init) == "systemd":
		return systemd(), nil
	// Debian's OpenRC leaves SysV's folders in place, and does not read them.
	case presence.Exists(s.path("/sbin/openrc-run")) && presence.Exists(s.path("/etc/runlevels/default")):
		return s.openRC(), nil
	case presence.Exists(s.path("/etc/init.d")) && presence.Exists(s.path("/etc/rc2.d")):
		return s.sysV(), nil
	}
	return manager{}, fault.New(agent.ServiceFailed, "the guest's init system is not systemd, OpenRC or SysV init").
		Then("have its init system run `vmprep-guest service run`")
}

func systemd() manager {
	reload := program.New("systemctl", "daemon-reload")
	return manager{
		file: "/etc/systemd/system/" + name + ".service", text: unit, mode: 0o644,
		links:   []string{"/etc/systemd/system/multi-user.target.wants/" + name + ".service"},
		restart: []program.Command{reload, program.New("systemctl", "restart", name)},
		stop:    []program.Command{program.New("systemctl", "stop", name)},
		removed: []program.Command{reload},
	}
}

func (s Service) openRC() manager {
	script := "/etc/init.d/" + name
	return manager{
		file: script, text: openRCScript, mode: 0o755,
		links:   []string{"/etc/runlevels/default/" + name},
		restart: []program.Command{program.New(s.path(script), "restart")},
		stop:    []program.Command{program.New(s.path(script), "stop")},
	}
}

func (s Service) sysV() manager {
	script := "/etc/init.d/" + name
	m := manager{
		file: script, text: initScript, mode: 0o755,
		restart: []program.Command{program.New(s.path(script), "restart")},
		stop:    []program.Command{program.New(s.path(script), "stop")},
	}
	// Where insserv orders the boot, links alone start nothing.
	if presence.Exists(s.path("/etc/init.d/.depend.start")) {
		m.registered = []program.Command{program.New("update-rc.d", name, "defaults")}
		m.removed = []program.Command{program.New("update-rc.d", name, "remove")}
		return m
	}
	for _, link := range []string{"0.d/K10", "1.d/K10", "2.d/S90", "3.d/S90", "4.d/S90", "5.d/S90", "6.d/K10"} {
		m.links = append(m.links, "/etc/rc"+link+name)
	}
	return m
}
