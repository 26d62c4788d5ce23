//go:build linux

// Package service installs the agent under systemd, OpenRC or SysV init.
//
// It registers the service by writing the files and links itself. That needs
// no running init system, and spares a prep the cost of reloading one.
package service

import (
	"context"
	"errors"
	"io"
	"log/syslog"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/presence"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	name        = "vmprep-guest"
	programPath = "/usr/local/sbin/" + name
	// fallbackPath is for a guest that mounts /usr/local noexec.
	fallbackPath = "/usr/sbin/" + name
)

// A Service is the agent's service in the system at Root.
type Service struct {
	Root string
}

// Program returns the path of the installed agent.
func (s Service) Program() string { return s.path(s.program()) }

// program stays with the fallback once the agent is there, however /usr/local
// is mounted later.
func (s Service) program() string {
	if presence.Exists(s.path(fallbackPath)) || noexec(s.path(programPath)) {
		return fallbackPath
	}
	return programPath
}

// noexec reports whether a path, which need not exist yet, is on a filesystem
// that runs no programs.
func noexec(path string) bool {
	var fs unix.Statfs_t
	for unix.Statfs(path, &fs) != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	return fs.Flags&unix.ST_NOEXEC != 0
}

func (s Service) path(p string) string { return filepath.Join(s.Root, p) }

// KnowsInit reports whether the service can be registered with this system's init.
func (s Service) KnowsInit() bool {
	_, err := s.manager()
	return err == nil
}

// Install copies the agent into place, unless from is empty, and registers it.
func (s Service) Install(ctx context.Context, from string) error {
	manager, err := s.manager()
	if err != nil {
		return err
	}
	if from != "" {
		if err := os.MkdirAll(filepath.Dir(s.Program()), 0o755); err != nil {
			return failed("install", err)
		}
		if err := stage.Install(s.Program(), from); err != nil {
			return failed("install", err)
		}
		if s.program() == fallbackPath {
			_ = os.Remove(s.path(programPath)) // It would come first on a person's path.
		}
	}
	if err := s.register(manager); err != nil {
		return failed("register", err)
	}
	return failed("register", runAll(ctx, manager.registered))
}

func (s Service) register(m manager) error {
	text := strings.ReplaceAll(m.text, programPath, s.program())
	if old, _ := os.ReadFile(s.path(m.file)); string(old) != text {
		if err := atomicfile.Write(s.path(m.file), []byte(text), m.mode); err != nil {
			return err
		}
	}
	for _, link := range m.links {
		if err := linkTo(m.file, s.path(link)); err != nil {
			return err
		}
	}
	return nil
}

// linkTo makes a link that outlasts a power cut, unless something is there.
func linkTo(target, link string) error {
	if presence.Exists(link) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(link), 0o755); err != nil {
		return err
	}
	if err := os.Symlink(target, link); err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(link))
}

// Restart starts the service afresh.
func (s Service) Restart(ctx context.Context) error {
	manager, err := s.manager()
	if err != nil {
		return err
	}
	return failed("start", runAll(ctx, manager.restart))
}

// Uninstall stops the service and removes its files.
func (s Service) Uninstall(ctx context.Context) error {
	manager, err := s.manager()
	if err != nil {
		return err
	}
	if presence.Exists(s.path(manager.file)) {
		if err := runAll(ctx, manager.stop); err != nil {
			return failed("stop", err)
		}
	}
	for _, file := range append(manager.links, manager.file, programPath, fallbackPath) {
		if err := presence.Remove(s.path(file)); err != nil {
			return failed("remove", err)
		}
	}
	return failed("remove", runAll(ctx, manager.removed))
}

// Host logs to standard error for systemd or a person, and else to syslog.
func (Service) Host(ctx context.Context, serve func(context.Context, io.Writer) error) error {
	null, _ := os.Stat(os.DevNull)
	if stderr, _ := os.Stderr.Stat(); !os.SameFile(stderr, null) {
		return serve(ctx, os.Stderr)
	}
	// An init script leaves it in the session of whoever called the script.
	_, _ = syscall.Setsid()
	log, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_INFO, name)
	if err != nil {
		return serve(ctx, io.Discard)
	}
	defer log.Close()
	return serve(ctx, log)
}

func runAll(ctx context.Context, commands []program.Command) error {
	for _, c := range commands {
		if _, err := c.Run(ctx); err != nil {
			return err
		}
	}
	return nil
}

func failed(action string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, syscall.ENOSPC):
		return stage.Unwritable(err)
	}
	return fault.New(agent.ServiceFailed, "%s the service: %w", action, err).WithOutput(fault.From(err).Output).
		Then("correct that in the guest, and run `vmprep-guest service install`")
}
