// Package agent is what the guest agent does on every system: the run, as one
// list of named steps with a journal, and the resident service that starts
// runs for the host. Each operating system supplies a [System].
package agent

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/vmprep/vmprep/guestagent/internal/link"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A System is one operating system's part of the agent.
type System struct {
	// Name returns the system's name for people.
	Name func() string
	// StateDir holds the journal, the log and the copy of the disc.
	StateDir string
	// MakeStateDir creates StateDir so that only administrators can write it.
	MakeStateDir func() error
	// Drives lists the optical drives.
	Drives func() ([]Drive, error)

	Channel   link.Channel
	RunLock   RunLock
	Tools     Tools
	Payloads  Payloads
	Power     Power
	Service   Service
	Processes Processes

	// The rest is optional.

	// Arch is the GOARCH of the agent that makes runs, if not this program's.
	Arch string
	// Self is a path that leads to this program for as long as it runs, even if
	// its file is replaced. It is used in place of [os.Executable].
	Self string
	// Enter comes before all else in a command that needs an administrator. It
	// refuses other users.
	Enter func() error
	// HandOver comes before a run. It reports done if it has had another
	// process make the run.
	HandOver func(ctx context.Context, o Options) (done bool, err error)
	// UI is shown to a person who starts a run without --yes.
	UI UI
	// Capabilities are added to each hello.
	Capabilities []protocol.Capability
	// BeforeRemoval and AfterPayloads surround a prep's changes to software.
	BeforeRemoval, AfterPayloads []Step
	// BootSafety readies the guest for platform 3. What it cannot do is a
	// reason in the proof, never a failed run.
	BootSafety func(ctx context.Context, job *Job) protocol.BootProof
	// MendSettings takes the place of BootSafety below platform 3. It mends
	// what broke when the guest left its old hypervisor, and warns of the rest.
	MendSettings func(ctx context.Context, job *Job) error
	// KeepsChannel reports whether the service will have a channel after the
	// next boot, where a run can take its driver away.
	KeepsChannel func() bool
	// StayingUp is called when a prep ends without a power-off.
	StayingUp func(ctx context.Context, job *Job)
	// AfterBoot runs beside the service each time that it starts.
	AfterBoot func(ctx context.Context) error
}

// Executable returns a path to this program.
func (sys *System) Executable() (string, error) {
	if sys.Self != "" {
		return sys.Self, nil
	}
	return os.Executable()
}

// A Step is one named part of a run. It must be safe to repeat, because a run
// can die between the work and the journal's record of it.
type Step struct {
	Name string
	Run  func(ctx context.Context, job *Job) error
	// Always repeats the step when a run resumes, even if it was done.
	Always bool
}

// ErrReboot is returned by a step to restart the guest. The service then
// resumes the run at that same step.
var ErrReboot = errors.New("the guest must restart to go on")

// ErrExplained fails a command whose failure has been shown already.
var ErrExplained = errors.New("the failure has been explained")

// A Job is what steps work from. It knows nothing of drives and channels.
type Job struct {
	Task protocol.Task
	Plan protocol.Plan
	// Catalogue has only the families that the plan removes.
	Catalogue catalogue.Catalogue
	// Payloads are the paths of checked copies, in the disc's order and with
	// its folders.
	Payloads []string
	// Resumed means that the run before this one never ended, and may have
	// left its work half done.
	Resumed bool
	// Planned is what [Tools.Plan] listed, also if that was before the run resumed.
	Planned []protocol.Package
	// Progress says what the step is doing or waiting for.
	Progress func(detail string)
	// Changed records, in a phrase, a change that has been made.
	Changed func(phrase string)
	// Warn records what the operator should see to. The run goes on.
	Warn func(*fault.Error)
}

// Tools finds and removes other hypervisors' tools.
type Tools interface {
	// Scan lists what is installed of c's families. It changes nothing.
	Scan(ctx context.Context, c catalogue.Catalogue) ([]protocol.Package, error)
	// Plan lists what Remove would remove, or refuses. It changes nothing.
	Plan(ctx context.Context, job *Job) ([]protocol.Package, error)
	// Remove succeeds only if a new scan finds nothing of job.Catalogue. A run
	// that resumes calls it without Plan.
	Remove(ctx context.Context, job *Job) error
}

// PartialTools are [Tools] whose scan can pass over part of a guest.
type PartialTools interface {
	// Unread names each place that a scan for c's families cannot look into.
	Unread(c catalogue.Catalogue) []string
}

// Payloads installs the user's packages.
type Payloads interface {
	// Wants reports whether this guest needs the file at a path on the disc.
	// Folders named for other systems have been left out already.
	Wants(path string) bool
	// Install installs or upgrades job.Payloads. It never downgrades.
	Install(ctx context.Context, job *Job) error
	// Installed lists the versions of job.Payloads that the guest has.
	Installed(ctx context.Context, job *Job) ([]protocol.Package, error)
}

// A Drive is one optical drive. No method closes an open tray.
type Drive interface {
	// Open returns the disc's files, or an error if the drive has no disc
	// labelled [protocol.DiscLabel].
	Open() (Volume, error)
	// Lock and Unlock can be repeated.
	Lock() error
	Unlock() error
	// Eject dismounts the disc, wherever it is mounted, and opens the tray.
	Eject() error
	Tray() (Tray, error)
}

// A Volume is the files of a disc.
type Volume interface {
	fs.FS
	io.Closer
}

// A Tray is the state of a drive.
type Tray int

// The states. A system that cannot tell an open tray from an empty one says
// TrayOpen.
const (
	TrayEmpty Tray = iota
	TrayOpen
	TrayLoaded
)

// ErrLocked is returned by [RunLock.Acquire] while another run has the lock.
var ErrLocked = errors.New("the run lock is held")

// A RunLock admits one run at a time, and is released if its holder dies.
type RunLock interface {
	Acquire() (release func(), err error)
	// Wait returns once the lock is held, or is free, without taking it.
	Wait(ctx context.Context, held bool) error
}

// Power shuts the guest down.
type Power interface {
	// Warn shows text to whoever is logged in, and reports whether that is
	// anyone but the person who started the run.
	Warn(ctx context.Context, text string) (others bool)
	// Off starts a full shutdown, and Reboot a restart.
	Off(ctx context.Context) error
	Reboot(ctx context.Context) error
}

// A Service is the agent's place in the system's service manager.
type Service interface {
	// Program is the path of the installed agent, whether or not it exists.
	Program() string
	// Install puts a copy of the file at from in Program's place, even while
	// the service runs, and registers it for the next boot. With from empty it
	// only registers.
	Install(ctx context.Context, from string) error
	// Restart starts the service, after stopping it if it runs.
	Restart(ctx context.Context) error
	// Uninstall stops the service and removes it and Program.
	Uninstall(ctx context.Context) error
	// Host calls serve as the service's process, with the system's log, and
	// ends its context when the service is told to stop.
	Host(ctx context.Context, serve func(ctx context.Context, log io.Writer) error) error
}

// Processes starts agents that outlive whatever service started them.
type Processes interface {
	// Detach starts program and returns.
	Detach(program string, args ...string) error
	// Run starts program and waits for it. If ctx ends first, it is left running.
	Run(ctx context.Context, program string, args ...string) error
}

// A UI is for a person at the guest's screen.
type UI interface {
	// Confirm shows what will be removed and that the VM will shut down.
	Confirm(ctx context.Context, removing []protocol.Package) (bool, error)
	Step(protocol.Step)
	// Finish shows how the run ended.
	Finish(err error)
}
