package agent

import (
	"context"
	"crypto/rand"
	"io"
	"log"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/link"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/release"
)

const (
	// resumePatience is for a host to put the disc back after a boot.
	resumePatience = 3 * time.Minute
	// maxAttempts is how often a run may die before the service gives up on it.
	maxAttempts = 3
)

// A resident is the service. It does no work itself: it runs the agent on the
// disc, so that the newest code always does the job.
type resident struct {
	sys *System
	log *log.Logger

	link    *link.Link // Nil while a run needs the channel.
	settled string     // The latest job that has a result.
}

// Serve is the resident service. It returns when ctx ends.
func Serve(ctx context.Context, sys *System, logTo io.Writer) error {
	s := &resident{sys: sys, log: log.New(logTo, "", 0)}
	if err := sys.MakeStateDir(); err != nil {
		return stage.Unwritable(err)
	}
	if err := os.WriteFile(filepath.Join(sys.StateDir, startedFile), nil, 0o600); err != nil {
		s.log.Print(err)
	}
	s.log.Printf("%s %s has started", protocol.AgentPackage, release.Version)
	var background sync.WaitGroup
	defer background.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer s.hangUp()
	if sys.AfterBoot != nil {
		background.Go(func() {
			if err := sys.AfterBoot(ctx); err != nil {
				s.log.Print(fault.From(err).Explain())
			}
		})
	}

	for mayResume, booted := true, true; ; booted = false {
		err := sys.RunLock.Wait(ctx, false)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
		var unfinished *protocol.Offer
		if j := readJournal(sys.StateDir); mayResume && (j.State == running || booted && j.State == rebooting) {
			unfinished = &protocol.Offer{Job: j.Job, Task: j.Task, Disc: j.Disc}
		}
		offer, ok := s.await(ctx, unfinished)
		if ok {
			s.work(ctx, offer)
		}
		// Otherwise a person has started a run, and it may die too.
		mayResume = !ok
	}
}

// await returns the next work to do: an offer from the host, or the unfinished
// run once its disc is back. It returns false, with the channel free, as soon
// as another run takes the lock.
func (s *resident) await(ctx context.Context, unfinished *protocol.Offer) (protocol.Offer, bool) {
	var watchers sync.WaitGroup
	defer watchers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watchers.Go(func() {
		if err := s.sys.RunLock.Wait(ctx, true); err != nil && ctx.Err() == nil {
			s.log.Printf("watch the run lock: %v", err)
			_ = sleep(ctx, time.Minute)
		}
		cancel()
	})
	back := make(chan protocol.Offer, 1)
	if unfinished != nil {
		s.log.Printf("the %s is unfinished; looking for disc %.12s", unfinished.Task, unfinished.Disc)
		watchers.Go(func() {
			if _, err := findDisc(ctx, s.sys, unfinished.Disc, resumePatience); err == nil {
				back <- *unfinished
			} else if ctx.Err() == nil {
				s.log.Print(fault.From(err).Explain())
			}
		})
	}
	debug.FreeOSMemory()
	for {
		select {
		case offer := <-back:
			return offer, true
		case offer := <-s.dial().Offers():
			if s.wanted(offer, unfinished != nil) {
				return offer, true
			}
		case <-ctx.Done():
			s.hangUp()
			return protocol.Offer{}, false
		}
	}
}

// wanted weeds out the offers that the host merely repeats.
func (s *resident) wanted(o protocol.Offer, resuming bool) bool {
	known := o.Task == protocol.TaskPrep || o.Task == protocol.TaskUpdate
	if !known || o.Job == "" || o.Disc == "" || o.Job == s.settled {
		return false
	}
	j := readJournal(s.sys.StateDir)
	if j.State == rebooting && j.Disc == o.Disc && !resuming {
		return false // The restart is under way.
	}
	return j.Job != o.Job || j.interrupted()
}

// work runs the disc's agent until there is a result. If none comes, the
// service itself tells the host why.
func (s *resident) work(ctx context.Context, o protocol.Offer) {
	s.settled = o.Job
	var err error
	for range maxAttempts {
		var again bool
		if again, err = s.attempt(ctx, o); !again {
			break
		}
	}
	if err == nil || ctx.Err() != nil {
		return
	}
	failure := fault.From(err)
	s.log.Print(failure.Explain())
	if j := readJournal(s.sys.StateDir); j.interrupted() && j.Disc == o.Disc && failure.Code == RunDied {
		j.State, j.Failure = failed, failure
		if err := j.write(s.sys.StateDir); err != nil {
			s.log.Print(err)
		}
		if d, err := lookForDisc(s.sys, o.Disc); err == nil {
			_ = d.drive.Unlock()
		}
	}
	receipt := protocol.Receipt{ID: rand.Text(), Task: o.Task, Disc: o.Disc, Failure: failure, Resident: true}
	if _, err := s.dial().Deliver(ctx, receipt); err != nil {
		s.log.Printf("the host has no receipt: %v", err)
	}
}

func (s *resident) attempt(ctx context.Context, o protocol.Offer) (again bool, err error) {
	program, err := StageAgent(ctx, s.sys, o.Disc)
	if err != nil {
		return false, err
	}
	s.hangUp()
	s.log.Printf("starting the %s from disc %.12s", o.Task, o.Disc)
	before := readJournal(s.sys.StateDir)
	runErr := s.sys.Processes.Run(ctx, program, Options{Task: o.Task, Disc: o.Disc, Job: o.Job}.Args()...)
	// A person's run may have won the lock. Its result will do.
	if err := s.sys.RunLock.Wait(ctx, false); err != nil {
		return false, err
	}
	j := readJournal(s.sys.StateDir)
	moved := j.Receipt != before.Receipt || j.State != before.State
	if runErr == nil || moved && j.Disc == o.Disc && j.State != running {
		return false, nil
	}
	return true, fault.New(RunDied, "the disc's agent ended %d times without a result: %v", maxAttempts, runErr).
		WithOutput(fault.From(runErr).Output).
		Then("read %s in the guest", filepath.Join(s.sys.StateDir, logFile))
}

func (s *resident) dial() *link.Link {
	if s.link == nil {
		s.link = link.Open(s.sys.Channel, hello(s.sys, protocol.RoleService))
	}
	return s.link
}

func (s *resident) hangUp() {
	if s.link != nil {
		s.link.Close()
		s.link = nil
	}
}
