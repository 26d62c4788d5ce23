package prep

import (
	"cmp"
	"context"
	"reflect"
	"slices"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/launch"
	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/statedir"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A State is a VM's standing in one word. After a job it is the job's
// [record.Outcome].
type State string

// The states other than outcomes.
const (
	StateIdle        State = "idle"
	StateQueued      State = "queued"
	StateStarting    State = "starting"
	StateWaiting     State = "waiting" // For a run to begin in the guest.
	StateRunning     State = "running"
	StateInterrupted State = "interrupted"
	StateRestarting  State = "restarting"
	StateVerifying   State = "verifying"
	StateRollingBack State = "rolling_back"
)

// Settled reports whether nothing more will happen without a person.
func (s State) Settled() bool {
	return !slices.Contains([]State{
		StateQueued, StateStarting, StateWaiting, StateRunning, StateRestarting, StateVerifying, StateRollingBack,
	}, s)
}

// Status is a VM as the API reports it.
type Status struct {
	Name              string          `json:"name"`
	UUID              vm.ID           `json:"uuid"`
	Power             vm.Power        `json:"power"`
	Progress          record.Progress `json:"progress"`
	PlatformVersion   int             `json:"platform_version"`
	AutoUpdateDrivers bool            `json:"auto_update_drivers"`

	State State `json:"state"`
	// Job is set while there is one. Updating means that it only updates the
	// tools, and then State still tells of the last prep.
	Job      string `json:"job,omitempty"`
	Updating bool   `json:"updating,omitempty"`
	Step     string `json:"step,omitempty"`
	// NotBefore is when the maintenance window that it waits for opens.
	NotBefore time.Time `json:"not_before,omitzero"`
	// Command and WindowsCommand are set while a person must start the agent.
	Command        string `json:"command,omitempty"`
	WindowsCommand string `json:"windows_command,omitempty"`

	Channel       string             `json:"channel,omitempty"`
	Health        record.Health      `json:"health,omitempty"`
	Problem       *fault.Error       `json:"problem,omitempty"`
	UpdateProblem *fault.Error       `json:"update_problem,omitempty"`
	Warnings      []fault.Error      `json:"warnings,omitempty"`
	Checkpoint    string             `json:"checkpoint,omitempty"`
	Inventory     protocol.Inventory `json:"inventory,omitzero"`
}

func (s Status) equal(other Status) bool { return reflect.DeepEqual(s, other) }

func (s situation) status() Status {
	r, job := s.Record, s.Record.Job
	status := Status{
		Name: s.Name, UUID: s.ID, Power: s.Power,
		Progress: r.Progress(), PlatformVersion: r.PlatformVersion, AutoUpdateDrivers: r.AutoUpdateDrivers,
		Job: job.ID, Updating: job.Kind == record.Update,
		UpdateProblem: r.LastUpdate.Problem, Warnings: r.Warnings, Checkpoint: r.Checkpoint, Inventory: r.Inventory,
	}
	if job.Stage == record.Idle || status.Updating {
		status.State, status.Health = cmp.Or(State(r.Last.Outcome), StateIdle), r.Last.Health
		status.Problem = cmp.Or(s.Unfit, fault.From(platform.CheckRunnable(r.PlatformVersion)), r.Last.Problem)
		return status
	}
	status.State, status.Problem = s.state(), job.Problem
	if job.StartFailures > 0 {
		status.Problem = fault.New(StartFailed, "the VM did not start: %s", job.StartError).
			Then("mend that; vmprep keeps trying until it starts, or until `vmprep abort`")
	}
	if due, opens := s.due(); !due && status.State == StateQueued {
		if status.NotBefore = opens; opens.IsZero() {
			status.Problem = noWindow(s.Name)
		}
	}
	if status.State == StateWaiting && s.needsPerson() {
		status.Command, status.WindowsCommand = launch.LinuxCommand, launch.WindowsCommand
	}
	return status
}

func (s situation) state() State {
	job := s.Record.Job
	switch job.Stage {
	case record.Queued:
		return StateQueued
	case record.Checkpointing, record.Inserting:
		return StateStarting
	case record.Inserted:
		return s.guestState()
	case record.Verifying:
		return StateVerifying
	case record.Shutdown, record.Raised, record.Restarting:
		if s.stuck() {
			return State(record.Failed)
		}
		if job.Stage != record.Restarting {
			return StateRestarting
		}
	case record.Idle, record.Reverting, record.Stopping:
	}
	return StateRollingBack
}

func (s situation) guestState() State {
	job := s.Record.Job
	switch {
	case s.Power == vm.Off && job.Boot == "":
		return StateInterrupted
	case s.Power != vm.Off && s.Boot != job.Boot:
		return StateQueued
	case job.Problem != nil:
		return State(record.Failed)
	case job.Evidence.PickedUp && s.heard(), !job.Evidence.Ejected.IsZero(), s.Power == vm.Off:
		return StateRunning
	case job.Evidence.PickedUp && s.now.Before(s.watched.Add(offerEvery)):
		return StateRunning // It has not had the time to reconnect.
	}
	return StateWaiting
}

// stuck reports whether a job that is still on record has failed.
func (s situation) stuck() bool {
	job := s.Record.Job
	if job.Stage == record.Inserted {
		return job.Problem != nil
	}
	return job.StartFailures >= maxStartFailures && (job.Stage == record.Restarting || !s.canUndo())
}

func (s situation) needsPerson() bool {
	return !s.heard() && (!s.QEMUAgent || s.tried.launchFailed)
}

func noWindow(name string) *fault.Error {
	return fault.New(NoWindow, "the config gives %s no maintenance window", name).
		Then(`add one, as maintenance_windows = ["Sat 02:00-04:00"], or use --restart now`)
}

// A Listing is the VMs that have changed since some revision.
type Listing struct {
	Revision int64    `json:"revision"`
	VMs      []Status `json:"vms"`
	// News is their log entries since then, oldest first, if still in memory.
	News []News `json:"news,omitempty"`
	// Total counts all VMs, so that a watcher can tell when one has gone.
	Total int `json:"total"`
}

// News is a log entry with its VM's name.
type News struct {
	VM string `json:"vm"`
	statedir.Entry
}

// List returns the VMs that changed after a revision, by name; after 0 is
// all, without news. It asks nothing of the hypervisor.
func (e *Engine) List(after int64) (Listing, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.offline != nil {
		return Listing{}, e.offline
	}
	list := Listing{Revision: e.revision, VMs: []Status{}}
	for _, m := range e.machines {
		if m.status.UUID == "" {
			continue
		}
		list.Total++
		if m.revision <= after {
			continue
		}
		list.VMs = append(list.VMs, m.status)
		for _, n := range m.news {
			if after > 0 && n.revision > after {
				list.News = append(list.News, News{m.status.Name, n.entry})
			}
		}
	}
	slices.SortFunc(list.VMs, func(a, b Status) int { return cmp.Compare(a.Name, b.Name) })
	slices.SortStableFunc(list.News, func(a, b News) int { return a.Time.Compare(b.Time) })
	return list, nil
}

// Await returns when there is a revision after the given one, or ctx ends.
func (e *Engine) Await(ctx context.Context, after int64) {
	e.mu.Lock()
	revision, changed := e.revision, e.changed
	e.mu.Unlock()
	if revision <= after {
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// Status returns one VM's status, fresh unless the engine is at work on it.
func (e *Engine) Status(ctx context.Context, name string) (Status, error) {
	m, err := e.find(ctx, name)
	if err != nil {
		return Status{}, err
	}
	if m.current().UUID == "" {
		m.work.Lock()
	} else if !m.work.TryLock() {
		return m.current(), nil
	}
	defer m.work.Unlock()
	s, err := m.observe()
	if err != nil {
		return Status{}, err
	}
	m.publish(s)
	return m.current(), nil
}

func (m *machine) current() Status {
	m.engine.mu.Lock()
	defer m.engine.mu.Unlock()
	return m.status
}
