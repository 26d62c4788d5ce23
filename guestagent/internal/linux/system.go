//go:build linux

// Package linux puts the agent together for a Linux guest.
package linux

import (
	"os"
	"syscall"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/guestagent/internal/linux/cdrom"
	"github.com/vmprep/vmprep/guestagent/internal/linux/channel"
	"github.com/vmprep/vmprep/guestagent/internal/linux/filelock"
	"github.com/vmprep/vmprep/guestagent/internal/linux/packages"
	"github.com/vmprep/vmprep/guestagent/internal/linux/power"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/guestagent/internal/linux/service"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

const stateDir = "/var/lib/vmprep-guest"

// System returns the running system. It changes nothing.
func System() *agent.System {
	software := packages.At("/")
	return &agent.System{
		Name:         func() string { return nameOf(rootfs.At("/")) },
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
