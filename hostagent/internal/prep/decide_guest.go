package prep

import (
	"slices"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// The stage in which the guest works and the host gathers evidence.

const (
	offerEvery  = 10 * time.Second
	launchEvery = 30 * time.Second
	maxLaunches = 3
)

func (s situation) inserted() action {
	job := s.Record.Job
	seen := job.Evidence
	drive, hasDrive := s.Drive(job.Drive)
	switch {
	case s.Rebooted.After(seen.Ejected) && !seen.Ejected.IsZero():
		job.Evidence = record.Evidence{Spoke: seen.Spoke}
		return s.advance(job, record.Inserted, "the guest rebooted instead of powering off; the prep starts over")
	case s.Ended.Boot == job.Boot && s.Ended.By == vm.Guest && s.earned():
		return s.advance(job, record.Shutdown, "the guest powered off")
	case s.Boot != job.Boot && job.Kind == record.Update:
		return s.fail(fault.New(Interrupted, "the VM stopped during the update").Then("run `vmprep start` to finish it"))
	case s.Power == vm.Off:
		return s.interrupted()
	case s.Boot != job.Boot:
		return s.startedAgain()
	case !hasDrive:
		return s.fail(noDrive(s.State))
	case !seen.Ejected.IsZero():
		return s.awaitPowerOff(drive)
	case drive.Disc() != job.Disc:
		return action{do: opInsert, note: "the disc is out of the drive before the prep is over; putting it back (`vmprep abort` ends a prep)"}
	case drive.Ejected && s.mayEject():
		job.Evidence.Ejected = s.now
		job.Evidence.Answers = seen.Answers || s.QEMUAgent
		return s.advance(job, record.Inserted, "the guest ejected the disc")
	case drive.Ejected:
		return action{do: opInsert, note: "the disc was ejected in the guest before the work was done; putting it back"}
	}
	return s.awaitGuest()
}

// mayEject reports whether an eject by the guest would mean success.
func (s situation) mayEject() bool {
	job := s.Record.Job
	return job.Kind == record.Prep && (!job.Evidence.Succeeded.IsZero() || !job.Evidence.Spoke && !s.heard() && job.Problem == nil)
}

// earned reports whether all is there but the power-off. A guest can be gone
// before its eject is read from the drive, and then the driver's word serves.
func (s situation) earned() bool {
	job := s.Record.Job
	return !job.Evidence.Ejected.IsZero() || s.mayEject() && slices.Contains(s.Ended.OpenTrays, job.Drive)
}

// leaving reports whether the guest has done its work, and its power-off is
// not yet on record. Its power is no guide: a VM is paused while QEMU ends.
func (s situation) leaving() bool {
	job := s.Record.Job
	return job.Stage == record.Inserted && (!job.Evidence.Succeeded.IsZero() || !job.Evidence.Ejected.IsZero())
}

func (s situation) heard() bool { return s.guest.service || s.guest.running }

// interrupted explains, once, a VM that is off without the evidence.
func (s situation) interrupted() action {
	job := s.Record.Job
	if job.Boot == "" {
		return action{}
	}
	const next = "start the VM and the prep goes on, or end it with `vmprep abort`"
	switch {
	case job.Problem != nil && job.Problem.Code != TimedOut: // The guest's reason says more.
	case s.Ended.By == vm.Host:
		job.Problem = fault.New(Interrupted, "the VM was stopped from the host").Then(next)
	case s.Ended.By == vm.Crash:
		job.Problem = fault.New(Interrupted, "the VM crashed").Then(next)
	case s.Ended.By == vm.Guest:
		job.Problem = fault.New(Interrupted, "the guest powered off before its work was done").Then(next)
	default:
		job.Problem = fault.New(EvidenceLost, "the VM stopped while vmprep was not watching, so the guest's own power-off is unproven").Then(next)
	}
	job.Boot, job.Evidence = "", record.Evidence{}
	return s.update(job, "the VM is off and its hardware is unchanged: %s", job.Problem.Cause)
}

// startedAgain brings the disc back to a new boot. The progress mark stays.
func (s situation) startedAgain() action {
	if due, opens := s.due(); !due {
		return action{wake: opens}
	}
	job := s.Record.Job
	if a, loaded := s.load(); !loaded {
		return a
	}
	if p := job.Problem; p != nil && slices.Contains([]fault.Code{Interrupted, EvidenceLost, TimedOut}, p.Code) {
		job.Problem = nil
	}
	job.Boot, job.Evidence = s.Boot, record.Evidence{}
	return s.advance(job, record.Inserted, "the VM has started again; the disc is back in %s", job.Drive)
}

// awaitPowerOff takes the disc, which tells the guest that its eject is on
// record. Evidence goes stale: a power-off days later is somebody else's.
func (s situation) awaitPowerOff(drive vm.Drive) action {
	if s.expired(s.rules.Timeouts.Run) {
		return s.fail(fault.New(TimedOut, "the guest ejected the disc but did not power off within %s", s.rules.Timeouts.Run).
			Then("see in the guest what holds up its shutdown, then start again"))
	}
	if drive.Disc() == s.Record.Job.Disc && s.Power == vm.Running {
		return action{do: opEject}
	}
	return s.waitFor(s.rules.Timeouts.Run)
}

func (s situation) awaitGuest() action {
	job := s.Record.Job
	seen := job.Evidence
	limit := s.rules.Timeouts.Pickup
	if seen.PickedUp {
		limit = s.rules.Timeouts.Run
	}
	switch {
	case s.guest.running && !seen.PickedUp && job.Problem == nil:
		job.Evidence.Spoke, job.Evidence.PickedUp = true, true
		return s.advance(job, record.Inserted, "")
	case s.heard() && !seen.Spoke:
		job.Evidence.Spoke = true
		return s.update(job, "")
	case job.Problem != nil || s.Power != vm.Running:
		return action{} // A failed guest keeps the disc, and waits for a person.
	case s.expired(limit):
		return s.timedOut(limit)
	case s.Port.Socket == "" && !s.heard() && !s.tried.port:
		return action{do: opPlugPort}
	case s.guest.wantsProbe && job.Kind == record.Prep && job.Platform >= platform.Virtio && !s.ProbeDisk && !s.tried.probe:
		return action{do: opPlugProbe, note: "plugging in a temporary virtio disk, for the guest to bind its driver to"}
	}
	// No event tells of a run that dies holding a serial port, so look again soon.
	wake := sooner(s.deadline(limit), s.now.Add(offerEvery))
	o, at := s.nudge()
	switch {
	case o == opNone:
		return action{wake: wake}
	case s.now.Before(at):
		return action{wake: sooner(wake, at)}
	}
	return action{do: o}
}

// nudge returns the way to get a run going, and when it is next due.
func (s situation) nudge() (op, time.Time) {
	job := s.Record.Job
	// Without a channel a run under way is invisible, so one launch must do.
	relaunch := s.tried.launches < maxLaunches && (s.tried.launchFailed || job.Evidence.PickedUp)
	switch {
	case s.guest.running:
	case s.guest.service:
		return opOffer, s.tried.offered.Add(offerEvery)
	case s.QEMUAgent && job.Kind == record.Prep && (s.tried.launches == 0 || relaunch):
		return opLaunch, later(s.tried.launched.Add(launchEvery), s.serviceDue())
	}
	return opNone, time.Time{}
}

// serviceDue is how long to hold back for a service that should be about to
// say hello, as it is just after a boot or a restart of the agent.
func (s situation) serviceDue() time.Time {
	installed := slices.ContainsFunc(s.Record.Inventory.Packages, func(p protocol.Package) bool { return p.Name == protocol.AgentPackage })
	if !installed || s.Port.Socket == "" && s.CID == 0 {
		return time.Time{}
	}
	return s.deadline(offerEvery)
}

func (s situation) timedOut(limit time.Duration) action {
	job := s.Record.Job
	if !job.Evidence.PickedUp {
		return s.fail(fault.New(NotPickedUp, "nothing in the guest picked up the disc within %s", limit).
			Then("start again and run the command that `vmprep status` shows, or install qemu-guest-agent in the guest"))
	}
	problem := fault.New(TimedOut, "the guest agent did not finish within %s", limit).
		Then("see where it is with `vmprep log %s`; the prep still completes if it does finish", s.Name)
	if job.Kind == record.Update {
		return s.fail(problem)
	}
	job.Problem = problem
	return s.update(job, "%s", problem.Explain())
}

// receive decides what a guest's receipt changes, and what to answer.
func receive(s situation, receipt protocol.Receipt) (action, protocol.Ack) {
	job := s.Record.Job
	ack := protocol.Ack{Receipt: receipt.ID}
	if job.Stage != record.Inserted || job.Disc != receipt.Disc || job.Kind != record.Kind(receipt.Task) {
		// A disc that was never this agent's is run by hand, and may power off.
		ack.StayUp = receipt.Disc == s.Record.Last.Disc || job.Stage != record.Idle ||
			slices.ContainsFunc(s.Drives, func(d vm.Drive) bool { return d.Disc() == receipt.Disc })
		return action{}, ack
	}
	if job.Boot != s.Boot {
		ack.StayUp = true // It is outside its window.
		return action{}, ack
	}
	if job.Evidence.Receipt == receipt.ID && receipt.ID != "" {
		return action{}, ack
	}
	if receipt.Failure == nil || len(receipt.Inventory.Packages) > 0 {
		s.Record.Inventory = receipt.Inventory
	}
	if job.Kind == record.Update {
		if receipt.Failure != nil {
			return s.fail(receipt.Failure), ack
		}
		return s.end(record.Done, "", nil, "the guest's tools are up to date").thenEject(), ack
	}
	job.Problem, s.Record = receipt.Failure, s.Record.WithWarnings(receipt.Warnings)
	job.Evidence = record.Evidence{Spoke: true, PickedUp: true, Receipt: receipt.ID}
	if receipt.Failure != nil {
		return s.update(job, "the guest failed, keeps the disc and stays up: %s", receipt.Failure.Explain()), ack
	}
	job.Evidence.Succeeded, job.Evidence.Proof, job.Evidence.Answers = s.now, receipt.Boot, receipt.Resident
	return s.update(job, "the guest reports success"), ack
}
