//go:build linux

// Package linux puts the agent together for a Linux guest.
package linux

import (
	"os"
	"strings"
	"syscall"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/guestagent/internal/linux/cdrom"
	"github.com/vmprep/vmprep/guestagent/internal/linux/channel"
	"github.com/vmprep/vmprep/guestagent/internal/linux/filelock"
	"github.com/vmprep/vmprep/guestagent/internal/linux/packages"
	"github.com/vmprep/vmprep/guestagent/internal/linux/power"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/linux/service"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

const stateDir = "/var/lib/vmprep-guest"

// System returns the running system. It changes nothing.
func System() *agent.System {
	software := packages.At("/")
	return &agent.System{
		Name:         name,
		Self:         program.Self,
		StateDir:     stateDir,
		MakeStateDir: func() error { return os.MkdirAll(stateDir, 0o700) },
		Drives:       cdrom.Drives,
		Channel:      &channel.Channel{},
		RunLock:      filelock.RunLock("/run/vmprep-guest.lock"),
		Tools:        tools{software},
		Payloads:     software,
		Power:        power.Power{},
		Service:      service.Service{Root: "/"},
		Processes:    program.Agents{},
		Enter:        enter,
		BootSafety:   bootsafe.PrepareRunning,
		MendSettings: bootsafe.MendRunning,
	}
}

func enter() error {
	if os.Geteuid() != 0 {
		return fault.New(agent.NotAdmin, "this command needs root").Then("run it again with sudo")
	}
	// Packages expect the usual mask, whatever qemu-guest-agent's is.
	syscall.Umask(0o022)
	// An agent that was started from a descriptor is named after its number,
	// and would hand the descriptor on to every daemon that a package starts.
	_ = os.WriteFile("/proc/self/comm", []byte(protocol.AgentPackage), 0)
	for fd := 3; fd <= 9; fd++ {
		syscall.CloseOnExec(fd)
	}
	return nil
}

func name() string {
	for _, path := range []string{"/etc/os-release", "/usr/lib/os-release"} {
		text, _ := textfile.Read(path)
		for line := range strings.Lines(text) {
			if value, ok := strings.CutPrefix(strings.TrimSpace(line), "PRETTY_NAME="); ok {
				return strings.Trim(value, `"'`)
			}
		}
	}
	return "Linux"
}
