package slots

import (
	"slices"
	"time"

	"github.com/vmprep/vmprep/installer/bundle"
	"github.com/vmprep/vmprep/installer/internal/bootloader"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Phase says where a host is between one release and the next.
type Phase string

// The phases.
const (
	// Steady: the next boot is like the last.
	Steady Phase = "steady"
	// Pending: the next boot tries Next.
	Pending Phase = "pending"
	// Trial: Current is running, and unless it is confirmed the next boot
	// goes to Previous.
	Trial Phase = "trial"
	// Rejected: Current is running but has failed its trial.
	Rejected Phase = "rejected"
)

// state is all that is known of a host at one moment. Its methods do no I/O.
type state struct {
	selection bootloader.Selection
	tried     int64
	// booted is the running deployment, or 0.
	booted  int64
	records []record
	history []Event
}

func (h *Host) load() (state, error) {
	records, err := h.records()
	if err != nil {
		return state{}, err
	}
	s := state{records: records, history: h.history(), booted: h.booted.ID}
	s.tried, _ = h.loader().Tried()
	if h.Running() && s.booted == 0 {
		s.booted = s.newestIn(Slot(h.booted.Slot))
	}
	var ok bool
	if s.selection, ok = h.loader().Read(); !ok {
		s.selection = s.guessSelection()
	}
	if s.find(s.selection.Current.ID) == nil || h.Running() && s.find(s.booted) == nil {
		return state{}, damaged("%s has no record of the current release", h.Path(deploymentsDir))
	}
	return s, nil
}

func (s *state) find(id int64) *record {
	if i := slices.IndexFunc(s.records, func(r record) bool { return r.ID == id }); i >= 0 {
		return &s.records[i]
	}
	return nil
}

func (s *state) deployment(id int64) *Deployment {
	if r := s.find(id); r != nil {
		return new(r.Deployment)
	}
	return nil
}

func (s *state) newestIn(slot Slot) (id int64) {
	for _, r := range s.records {
		if r.Slot == slot {
			id = r.ID
		}
	}
	return id
}

// guessSelection stands in when both of GRUB's copies are gone: the last
// deployment that proved itself, else the oldest.
func (s *state) guessSelection() (guess bootloader.Selection) {
	if len(s.records) > 0 {
		guess.Current = s.records[0].ref()
	}
	for _, e := range s.history {
		if r := s.find(e.Deployment); r != nil && (e.Action == Installed || e.Action == Confirmed) {
			guess.Current = r.ref()
		}
	}
	// GRUB had to guess too. What it chose is on trial like any other.
	if r := s.find(s.booted); r != nil && r.ID != guess.Current.ID {
		guess.Next = r.ref()
	}
	return guess
}

func (s *state) phase() Phase {
	switch sel := s.selection; s.booted {
	case 0, sel.Current.ID:
		if sel.Next.ID != 0 {
			return Pending
		}
		return Steady
	case sel.Next.ID, sel.Previous.ID:
		return Trial
	}
	return Rejected
}

func (s *state) add(e Event) Event {
	e.Seq, e.Time = 1, time.Now().UTC().Truncate(time.Second)
	if n := len(s.history); n > 0 {
		e.Seq = s.history[n-1].Seq + 1
	}
	s.history = append(s.history, e)
	return e
}

func about(ref bootloader.Ref, action Action, why *fault.Error) Event {
	return Event{Action: action, Release: ref.Release, Deployment: ref.ID, Error: why}
}

// settle draws the conclusions that a crash or a fallback left nobody to
// draw. No update may be running.
func (s *state) settle() {
	var last Event
	if n := len(s.history); n > 0 {
		last = s.history[n-1]
	}
	switch sel := s.selection; {
	case last.Action == Started && last.Deployment == sel.Next.ID:
		s.add(about(sel.Next, Staged, nil))
	case last.Action == Started:
		last.Action = Failed
		last.Error = fault.New(Interrupted, "the update stopped before it was complete").Then("apply it again")
		s.add(last)
	case last.Action == Staged && last.Deployment == sel.Current.ID:
		s.add(about(sel.Current, Confirmed, nil))
	}
	if next := s.selection.Next; next.ID != 0 && next.ID == s.tried && next.ID != s.booted {
		s.selection.Next = bootloader.Ref{}
		if last.Action != FellBack || last.Deployment != next.ID {
			s.add(about(next, FellBack, fault.New(BootFailed,
				"release %s was tried and never became healthy: it did not load, panicked, hung or lost power", next.Release).
				Then("look at that boot's console or journal, then apply a corrected release")))
		}
	}
}

// keys returns the key changes of the deployments that have been confirmed,
// and of base.
func (s *state) keys(base int64) (all bundle.KeyChange) {
	for _, id := range []int64{s.selection.Previous.ID, s.selection.Current.ID, base} {
		if r := s.find(id); r != nil {
			all = mergeKeys(all, r.Keys)
		}
	}
	return all
}
