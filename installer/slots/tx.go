package slots

import (
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/vmprep/vmprep/installer/internal/bootloader"
	"github.com/vmprep/vmprep/installer/internal/disk"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Tx is the sole right to change a host, until Close. Each of its methods
// is all or nothing.
type Tx struct {
	host *Host
	lock io.Closer
	state
}

// Begin locks the host, and writes down what the last crash or fallback left
// unrecorded.
func (h *Host) Begin(ctx context.Context) (*Tx, error) { return h.begin(ctx, lockPatience) }

func (h *Host) begin(ctx context.Context, patience time.Duration) (*Tx, error) {
	lock, err := h.lock(ctx, updateLock, patience)
	if err != nil {
		return nil, err
	}
	tx := &Tx{host: h, lock: lock}
	if err := tx.recover(); err != nil {
		lock.Close()
		return nil, explain(err)
	}
	return tx, nil
}

func (tx *Tx) recover() (err error) {
	if tx.state, err = tx.host.load(); err != nil {
		return err
	}
	known := len(tx.history)
	tx.settle()
	for _, e := range tx.history[known:] {
		if err := tx.host.writeEvent(e); err != nil {
			return err
		}
	}
	// Even if nothing changed, this mends a torn copy.
	if err := tx.host.loader().Write(tx.selection); err != nil {
		return err
	}
	if _, ok := tx.host.loader().Tried(); ok {
		return nil
	}
	// A try that cannot be read may have been made.
	if tx.selection.Next.ID == 0 || tx.booted == tx.selection.Next.ID {
		tx.tried = tx.selection.Next.ID
	}
	return tx.host.loader().SetTried(tx.tried)
}

// Close unlocks the host.
func (tx *Tx) Close() error { return tx.lock.Close() }

// Status is the host's status within the transaction.
func (tx *Tx) Status() Status { return tx.status(tx.host.Product()) }

// Ready refuses to start an update while the running release is unproven: the
// other slot is then the only way back.
func (tx *Tx) Ready() error {
	switch status := tx.Status(); status.Phase {
	case Trial:
		return fault.New(Unconfirmed, "release %s is still on trial", status.Current.Release).
			Then("wait for the agent to confirm it, or run 'vmprep host confirm'")
	case Rejected:
		return fault.New(Unconfirmed, "release %s has failed its trial", status.Current.Release).
			Then("reboot, to go back to release %s", status.Previous.Release)
	default:
		return nil
	}
}

// Fail records why an update to a release did not happen, and returns the
// reason with its code.
func (tx *Tx) Fail(release string, why error) error {
	if errors.Is(why, context.Canceled) {
		why = fault.New(Cancelled, "the update was cancelled").Then("apply it again when you want it")
	}
	why = explain(why)
	// The failure matters more to the caller than a failure to record it.
	_ = tx.log(Event{Action: Failed, Release: release, Error: fault.From(why)})
	return why
}

func (tx *Tx) log(e Event) error { return tx.host.writeEvent(tx.add(e)) }

// choose is the switch.
func (tx *Tx) choose(s bootloader.Selection, e Event) error {
	if err := tx.host.loader().Write(s); err != nil {
		return explain(err)
	}
	tx.selection = s
	return explain(tx.log(e))
}

// stage has the next boot try a deployment.
func (tx *Tx) stage(ref bootloader.Ref, note string) error {
	if err := tx.host.loader().SetTried(0); err != nil {
		return explain(err)
	}
	tx.tried = 0
	s, e := tx.selection, about(ref, Staged, nil)
	s.Next, e.Note = ref, note
	return tx.choose(s, e)
}

// Unstage withdraws the deployment that the next boot would try, and returns
// it. It returns nil if there is none.
func (tx *Tx) Unstage() (*Deployment, error) {
	if tx.phase() != Pending {
		return nil, nil
	}
	s, next := tx.selection, tx.selection.Next
	s.Next = bootloader.Ref{}
	return tx.deployment(next.ID), tx.choose(s, about(next, Unstaged, nil))
}

// Confirm keeps the running deployment for good. It does nothing unless that
// is on trial, and refuses one that has failed.
func (tx *Tx) Confirm() error {
	if tx.phase() != Trial {
		return tx.Ready()
	}
	r := tx.find(tx.booted)
	if err := tx.inheritKeys(r); err != nil {
		return explain(err)
	}
	booted := r.ref()
	return tx.choose(bootloader.Selection{Current: booted, Previous: tx.selection.Current}, about(booted, Confirmed, nil))
}

// Reject fails the running deployment's trial, so that the next boot goes
// back and the history says why. It reports whether there was a trial to fail.
func (tx *Tx) Reject(why error) (bool, error) {
	if tx.phase() != Trial {
		return false, nil
	}
	s, booted := tx.selection, tx.find(tx.booted).ref()
	// A failed rollback is not offered again. But a release that GRUB or a
	// person chose instead of the current one may be the only one that boots.
	if s.Previous == booted && s.Next == booted {
		s.Previous = bootloader.Ref{}
	}
	s.Next = bootloader.Ref{}
	return true, tx.choose(s, about(booted, FellBack, fault.From(why)))
}

// Rollback undoes the latest update, however far it got, and returns the
// deployment that the next boot will start.
func (tx *Tx) Rollback(ctx context.Context) (*Deployment, error) {
	current, previous := tx.deployment(tx.selection.Current.ID), tx.deployment(tx.selection.Previous.ID)
	switch phase := tx.phase(); {
	case phase == Trial || phase == Rejected:
		_, err := tx.Reject(fault.New(Cancelled, "rolled back on request"))
		return current, err
	case phase == Pending && tx.selection.Next == tx.selection.Previous:
		return previous, nil
	case phase == Pending:
		_, err := tx.Unstage()
		return current, err
	case previous == nil:
		return nil, fault.New(NoRollback, "the host has no release but %s", current.Release).
			Then("only the release before the last update is kept, until the next update overwrites it")
	}
	if err := tx.host.Verify(ctx, *previous); err != nil {
		return nil, tx.Fail(previous.Release, err)
	}
	return previous, tx.stage(previous.ref(), "rollback")
}

// newID is above every ID that a record or the history still mentions.
func (tx *Tx) newID() int64 {
	id := max(tx.tried, tx.selection.Next.ID, tx.selection.Previous.ID)
	for _, r := range tx.records {
		id = max(id, r.ID)
	}
	for _, e := range tx.history {
		id = max(id, e.Deployment)
	}
	return id + 1
}

// prune removes every deployment that is not selected.
func (tx *Tx) prune() error {
	s := tx.selection
	selected := []int64{s.Current.ID, s.Next.ID, s.Previous.ID}
	names, err := disk.Names(tx.host.disk, tx.host.Path(deploymentsDir))
	if err != nil {
		return err
	}
	for _, name := range names {
		if id, err := strconv.ParseInt(name, 10, 64); err == nil && !slices.Contains(selected, id) {
			if err := disk.Remove(tx.host.disk, tx.host.deploymentDir(id)); err != nil {
				return err
			}
		}
	}
	tx.records = slices.DeleteFunc(tx.records, func(r record) bool { return !slices.Contains(selected, r.ID) })
	tx.sweepBlobs()
	return nil
}
