//go:build linux

// Package packages removes other hypervisors' tools from Linux and installs
// payloads. It removes with dpkg, rpm and apk, never with apt or dnf, so that
// it needs no network and takes no package that it has not listed.
//
// It knows nothing of drives or channels, so it also works in a chroot.
package packages

import (
	"context"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/filelock"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// The codes that only Linux has.
const (
	Locked       fault.Code = "PACKAGE_MANAGER_LOCKED"
	Unreadable   fault.Code = "PACKAGE_DATABASE_UNREADABLE"
	Unmarked     fault.Code = "PACKAGES_NOT_MARKED"
	NotRead      fault.Code = "PACKAGES_NOT_READ"
	NoTimeSource fault.Code = "GUEST_TIME_SOURCE_LOST"
)

// lockPatience outlasts most unattended upgrades.
const lockPatience = 10 * time.Minute

// A manager is dpkg, rpm or apk.
type manager interface {
	format() protocol.Format
	// lockFiles are held by any other program that is changing packages.
	lockFiles() []string
	list(ctx context.Context) ([]record, error)
	// repair finishes what a power cut interrupted.
	repair(ctx context.Context, installed []record) error
	// simulateRemoval fails if the manager would refuse to remove going.
	simulateRemoval(ctx context.Context, going, installed []record) error
	remove(ctx context.Context, going []record) (output string, err error)
	// pulledIn returns the packages that stay and that going asked for.
	pulledIn(ctx context.Context, going, installed []record) ([]record, error)
	// frontends returns the programs that could take those for unused.
	frontends() []frontend
}

// An installer is a manager that takes payloads.
type installer interface {
	describe(ctx context.Context, file string) (record, error)
	// needed returns the payloads that suit this machine and are later than
	// what it has.
	needed(ctx context.Context, payloads []payload, installed []record) ([]payload, error)
	// install changes nothing unless all dependencies are met.
	install(ctx context.Context, payloads []payload) (output string, err error)
}

// A database is a manager and what it last listed. Starting a program is slow
// under emulation, so the list is kept until something may have changed it.
type database struct {
	manager
	listed []record
	// resolved is the removal of the tools resolvedFor.
	resolved    removal
	resolvedFor []target
}

func (db *database) forget() { *db = database{manager: db.manager} }

// A System is the installed software under one root.
type System struct {
	root      string
	databases []*database
	// withoutProgram describes each known database whose manager is missing.
	withoutProgram []string
	patience       time.Duration
	described      map[string]record
}

// At returns the system whose root folder is root.
func At(root string) *System { return at(root, program.Find) }

func at(root string, find func(program string) string) *System {
	s := &System{root: root, patience: lockPatience, described: make(map[string]record)}
	add := func(m manager, name, dir string, runnable bool) {
		if runnable {
			s.databases = append(s.databases, &database{manager: m})
		} else {
			s.withoutProgram = append(s.withoutProgram, fmt.Sprintf("the database in %s (%s is missing)", dir, name))
		}
	}
	if m, ok := findDpkg(root); ok {
		add(m, "dpkg", dpkgAdmin, find("dpkg") != "")
	}
	if m, ok := findRPM(root); ok {
		add(m, "rpm", m.dbPath, find("rpm") != "")
	}
	if m, ok := findAPK(root); ok {
		add(m, "apk", path.Dir(m.database), m.program != "")
	}
	return s
}

func (db *database) installed(ctx context.Context) ([]record, error) {
	if db.listed != nil {
		return db.listed, nil
	}
	listed, err := db.list(ctx)
	if err != nil {
		return nil, unreadable(err)
	}
	db.listed = listed
	return listed, nil
}

func unreadable(err error) error {
	return explain(Unreadable, err, "list the installed packages").Then("repair the guest's package database, and start again")
}

// ready waits until no other program is changing packages. On a resumed run it
// then clears up after the one before.
func (s *System) ready(ctx context.Context, db *database, job *agent.Job) error {
	if err := s.awaitLock(ctx, db, job); err != nil || !job.Resumed {
		return err
	}
	installed, err := db.installed(ctx)
	if err != nil {
		return err
	}
	db.forget()
	// What stays broken may be the very package that is about to be replaced.
	if err := db.repair(ctx, installed); err != nil {
		job.Progress("some packages are still unfinished: " + err.Error())
	}
	return nil
}

func (s *System) awaitLock(ctx context.Context, db *database, job *agent.Job) error {
	deadline := time.After(s.patience)
	for told := ""; ; {
		holder := db.lockHolder()
		if holder == "" {
			return nil
		}
		db.forget()
		if holder != told {
			told = holder
			job.Progress("waiting for " + holder + " to release the package lock")
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-deadline:
			return fault.New(Locked, "%s still has the package lock after %v", holder, s.patience).Then("let it finish, and start again")
		case <-time.After(250 * time.Millisecond):
		}
	}
}

func (db *database) lockHolder() string {
	for _, path := range db.lockFiles() {
		if pid, held := filelock.Holder(path); held {
			name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
			return strings.TrimSpace(fmt.Sprintf("%s (process %d)", strings.TrimSpace(string(name)), pid))
		}
	}
	return ""
}

// change calls f, and again whenever another program beat it to the lock.
func (s *System) change(ctx context.Context, db *database, job *agent.Job, f func() (string, error)) (string, error) {
	for {
		db.forget()
		output, err := f()
		if err == nil || db.lockHolder() == "" {
			return output, err
		}
		if err := s.awaitLock(ctx, db, job); err != nil {
			return "", err
		}
	}
}

// explain gives a program's failure a code, and keeps its output.
func explain(code fault.Code, err error, format string, args ...any) *fault.Error {
	return fault.New(code, "%s: %w", fmt.Sprintf(format, args...), err).WithOutput(fault.From(err).Output)
}

// rows splits lines of tab-separated fields, and drops any of another width.
func rows(text string, width int) [][]string {
	var all [][]string
	for line := range strings.SplitSeq(text, "\n") {
		if f := strings.Split(line, "\t"); len(f) == width {
			all = append(all, f)
		}
	}
	return all
}

func hasContent(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() > 0
}
