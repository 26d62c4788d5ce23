package agent

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/link"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/release"
)

// maxReboots stops an uninstaller that asks for a restart every time.
const maxReboots = 5

// ErrCancelled is the cause of a run's context when a person has stopped it,
// and fails the run. Any other cause leaves it to be resumed.
var ErrCancelled = fault.New(Cancelled, "the run was cancelled in the guest").Then("start it again when you are ready")

// Options say which run to make.
type Options struct {
	Task protocol.Task
	// Disc and Job come from the host's offer, if there was one.
	Disc protocol.Digest
	Job  string
	// Yes means that nobody is there to ask.
	Yes bool
	// Out gets a line for each step.
	Out io.Writer
}

// Args returns the command line for an unattended run. A service gives it to
// the agents of later releases, so they must go on taking these flags.
func (o Options) Args() []string {
	return []string{"run", "--yes", "--task=" + string(o.Task), "--disc=" + string(o.Disc), "--job=" + o.Job}
}

// A run is one process's attempt at a task.
type run struct {
	sys  *System
	ui   UI // Nil if nobody is watching.
	disc disc
	link *link.Link
	out  *log.Logger
	log  *log.Logger

	job       Job
	step      string
	agent     string              // The staged agent.
	catalogue catalogue.Catalogue // With the families that stay.
	holder    Drive               // Where the disc was last seen.
	installed string              // The release of the resident agent, once known.
	locked    bool
	stayUp    bool

	mu      sync.Mutex // For journal.Changes and journal.Warnings.
	journal journal
}

// Run does a task from the disc, or resumes it. Without the disc in an optical
// drive it opens no channel and writes nothing.
func Run(ctx context.Context, sys *System, o Options) (err error) {
	if sys.HandOver != nil {
		if done, err := sys.HandOver(ctx, o); done || err != nil {
			return err
		}
	}
	r := &run{sys: sys, catalogue: catalogue.Default(), out: log.New(o.Out, "", 0)}
	if !o.Yes && sys.UI != nil {
		r.ui = sys.UI
		defer func() { r.ui.Finish(err) }()
	}
	if r.disc, err = findDisc(ctx, sys, o.Disc, insertPatience); err != nil {
		return err
	}
	// A full disk is reported by the first step, when the host can hear of it.
	dirErr := sys.MakeStateDir()
	release, err := sys.RunLock.Acquire()
	if errors.Is(err, ErrLocked) {
		return fault.New(AlreadyRunning, "another run is in progress").Then("wait for it; `vmprep status` on the host shows its steps")
	}
	if err != nil {
		return stage.Unwritable(errors.Join(dirErr, err))
	}
	defer release()

	r.link = link.Open(sys.Channel, hello(sys, protocol.RoleRun))
	defer r.link.Close()
	earlier := readJournal(sys.StateDir)
	r.journal = earlier.next(r.disc.digest, o.Task, o.Job, time.Now())
	r.job = Job{Task: o.Task, Plan: r.disc.manifest.Plan, Resumed: earlier.interrupted(), Planned: r.journal.Planned, Progress: r.progress, Changed: r.changed, Warn: r.addWarning}
	if failure := cmp.Or(stage.Unwritable(dirErr), earlier.checkVersion(sys.StateDir)); failure != nil {
		r.log = log.New(io.Discard, "", 0)
		r.reportFailure(ctx, failure)
		return failure
	}
	file := openLog(sys.StateDir)
	defer file.Close()
	r.log = log.New(file, "", log.LstdFlags|log.LUTC)
	return r.conclude(ctx, r.perform(ctx, r.steps()))
}

func hello(sys *System, role protocol.Role) protocol.Hello {
	return protocol.Hello{
		Role:         role,
		Capabilities: append([]protocol.Capability{protocol.CanUpdate}, sys.Capabilities...),
		Agent:        release.Version,
		OS:           runtime.GOOS,
		Arch:         runtime.GOARCH,
	}
}

// perform runs the steps that the journal does not have, and records them.
func (r *run) perform(ctx context.Context, steps []Step) error {
	for _, s := range steps {
		if !s.Always && slices.Contains(r.journal.Done, s.Name) {
			continue
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		r.step = s.Name
		r.progress("")
		if err := s.Run(ctx, &r.job); err != nil {
			return err
		}
		if !s.Always {
			r.journal.Done = append(r.journal.Done, s.Name)
			if err := r.save(running); err != nil {
				return err
			}
		}
	}
	return nil
}

// conclude deals with however the steps ended.
func (r *run) conclude(ctx context.Context, err error) error {
	if errors.Is(err, ErrReboot) {
		if err = r.reboot(ctx); err == nil {
			return nil
		}
	}
	if err == nil {
		return nil
	}
	if r.locked {
		if err := r.disc.drive.Unlock(); err != nil {
			r.say("unlock the drive: " + err.Error())
		}
	}
	if ctx.Err() != nil {
		if !errors.Is(context.Cause(ctx), ErrCancelled) {
			return fault.New(RunDied, "the run was stopped during the step %q", r.step).Then("run it again, and it resumes")
		}
		// The host should still hear, but the person should not wait long.
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		err = ErrCancelled
	}
	if r.job.Task == protocol.TaskPrep && r.sys.StayingUp != nil {
		r.sys.StayingUp(ctx, &r.job)
	}
	r.reportFailure(ctx, err)
	if err := r.finish(failed); err != nil {
		r.say(err.Error())
	}
	return err
}

func (r *run) reboot(ctx context.Context) error {
	if r.journal.Reboots++; r.journal.Reboots > maxReboots {
		return fault.New(TooManyRestarts, "the step %q still wants a restart after %d of them", r.step, maxReboots).
			Then("finish that step by hand, and start again")
	}
	if err := r.warnOf(ctx, "restart"); err != nil {
		return err
	}
	if err := r.save(rebooting); err != nil {
		return err
	}
	r.progress("restarting the guest")
	return shutdownFailed(r.sys.Power.Reboot(ctx))
}

func (r *run) reportFailure(ctx context.Context, err error) {
	failure := fault.From(err)
	r.log.Println(failure.Explain(), failure.Output)
	// A receipt for success may have gone out under the old ID.
	r.journal.Failure, r.journal.Receipt = failure, rand.Text()
	r.deliver(ctx)
}

// finish closes the journal, so that the run does not resume.
func (r *run) finish(s state) error {
	clearStage(r.sys, "")
	return r.save(s)
}

func (r *run) save(s state) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.journal.State = s
	return r.journal.write(r.sys.StateDir)
}

func (r *run) progress(detail string) {
	step := protocol.Step{Name: r.step, Detail: detail}
	r.link.Step(step)
	if r.ui != nil {
		r.ui.Step(step)
	}
	if detail == "" {
		r.say(r.step)
	} else {
		r.say(r.step + ": " + detail)
	}
}

// changed reaches the disk with the step's own record.
func (r *run) changed(phrase string) {
	r.mu.Lock()
	if !slices.Contains(r.journal.Changes, phrase) {
		r.journal.Changes = append(r.journal.Changes, phrase)
	}
	r.mu.Unlock()
	r.progress(phrase)
}

func (r *run) addWarning(w *fault.Error) {
	r.mu.Lock()
	if !slices.ContainsFunc(r.journal.Warnings, func(o fault.Error) bool { return o.Cause == w.Cause }) {
		r.journal.Warnings = append(r.journal.Warnings, *w)
	}
	r.mu.Unlock()
	r.progress("warning: " + w.Explain())
}

func (r *run) say(line string) {
	r.out.Println(line)
	r.log.Println(line)
}
