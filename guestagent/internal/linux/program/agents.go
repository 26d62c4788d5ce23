//go:build linux

package program

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Self names this program even after its file is deleted, as the disc's
// launcher does with its copy.
const Self = "/proc/self/exe"

// inherited is how a child names the first of its extra files.
const inherited = "/proc/self/fd/3"

// Agents starts agents outside the caller's session and systemd unit. So a run
// survives the end of qemu-guest-agent, or of the resident service.
type Agents struct{}

// Detach starts an agent and returns.
func (Agents) Detach(program string, args ...string) error {
	cmd, err := start(program, args, nil)
	if err != nil {
		return err
	}
	return cmd.Process.Release()
}

// Run starts an agent and waits for it, or for ctx.
func (Agents) Run(ctx context.Context, program string, args ...string) error {
	var stderr Tail
	cmd, err := start(program, args, &stderr)
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-ended:
		if err == nil {
			return nil
		}
		return fault.New(fault.Internal, "%w", err).WithOutput(stderr.String())
	}
}

func start(program string, args []string, stderr *Tail) (*exec.Cmd, error) {
	var cmd *exec.Cmd
	err := tryPlaces(program, places(), func(file *os.File) error {
		cmd = exec.Command(inherited, args...)
		cmd.Args[0] = protocol.AgentPackage
		cmd.Dir, cmd.Env, cmd.ExtraFiles = "/", Environment(), []*os.File{file}
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		cmd.WaitDelay = time.Second
		if stderr != nil {
			cmd.Stderr = stderr
		}
		return cmd.Start()
	})
	if err != nil {
		return nil, fmt.Errorf("start the agent: %w", err)
	}
	if SystemdRuns() {
		// A run in its starter's unit is better than none.
		_ = moveToScope(cmd.Process.Pid)
	}
	return cmd, nil
}
