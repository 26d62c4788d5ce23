// Package record is what vmprep knows about one VM. The hypervisor keeps it
// with the VM's definition, so it follows the VM and outlives the agent.
package record

import (
	"slices"
	"strings"
	"time"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Record is a value: a change is made to a copy, which is then saved.
type Record struct {
	PlatformVersion   int  `json:"-"`
	AutoUpdateDrivers bool `json:"-"`

	// Job is the work in hand. It is zero when there is none.
	Job Job `json:"job,omitzero"`
	// Last is how the latest prep or rollback ended.
	Last Result `json:"last,omitzero"`
	// LastUpdate is how the latest update of the tools ended.
	LastUpdate Result `json:"last_update,omitzero"`

	Inventory protocol.Inventory `json:"inventory,omitzero"`
	// Warnings are the guest agent's, from the latest prep or offline update.
	Warnings []fault.Error `json:"warnings,omitempty"`
	// Seal says when Inventory can be believed without a look at the disks.
	Seal *Seal `json:"seal,omitempty"`
	// Tools identifies the agents and payloads that the guest was last offered.
	Tools protocol.Digest `json:"tools,omitempty"`
	// Raises lists the hardware changes that can be undone, oldest first.
	Raises []Raise `json:"raises,omitempty"`
	// Checkpoint names the latest snapshot that vmprep took.
	Checkpoint string `json:"checkpoint,omitempty"`
}

// maxWarnings bounds the record, which is parsed at every observation.
const maxWarnings = 32

// WithWarnings returns r with those of a new receipt. Boot safety, whose codes
// start with BOOT_, looks at the whole guest each time. Other warnings come only
// from the run that removed the tools, so they stay until a prep has been done.
func (r Record) WithWarnings(warnings []fault.Error) Record {
	all := slices.Clone(warnings)
	for _, old := range r.Warnings {
		stays := r.Last.Outcome != Done && !strings.HasPrefix(string(old.Code), "BOOT_") && old.Code != protocol.MoreFindings
		if stays && len(all) < maxWarnings && !slices.ContainsFunc(all, func(w fault.Error) bool { return w.Cause == old.Cause }) {
			all = append(all, old)
		}
	}
	r.Warnings = all
	return r
}

// A Raise is what a job's change of hardware replaced. The old definition is
// in the state directory, under the job's id.
type Raise struct {
	Job               string `json:"job"`
	PlatformVersion   int    `json:"platform_version"`
	AutoUpdateDrivers bool   `json:"auto_update_drivers"`
}

// Progress is the mark that scripts and other tools watch.
type Progress string

// The marks. There is none outside a prep.
const (
	ISOInserted      Progress = "ISO_inserted"
	ProgressShutdown Progress = "shutdown" // vmprep owes the VM a start.
)

// Progress returns the mark for the job's stage.
func (r Record) Progress() Progress {
	if r.Job.Kind == Update {
		return ""
	}
	switch r.Job.Stage {
	case Inserted:
		return ISOInserted
	case Shutdown, Raised, Reverting, Stopping, Restarting:
		return ProgressShutdown
	default:
		return ""
	}
}

// An Outcome is how a job ended.
type Outcome string

// The outcomes.
const (
	Done Outcome = "done"
	// Partial is a prep that worked but stopped below the platform asked for.
	Partial    Outcome = "partial"
	Failed     Outcome = "failed"
	RolledBack Outcome = "rolled_back"
	Aborted    Outcome = "aborted"
	// Skipped is a job whose batch stopped before its turn.
	Skipped Outcome = "skipped"
)

// Health is what is known of a guest on its new hardware.
type Health string

// The kinds of health.
const (
	Verified   Health = "verified"
	Unverified Health = "unverified"
	LeftOff    Health = "left_off"
)

// A Result is what remains of a job.
type Result struct {
	Job     string          `json:"job"`
	Batch   Batch           `json:"batch,omitzero"`
	Disc    protocol.Digest `json:"disc,omitempty"`
	Outcome Outcome         `json:"outcome"`
	Health  Health          `json:"health,omitempty"`
	Problem *fault.Error    `json:"problem,omitempty"`
	At      time.Time       `json:"at"`
}

// ResultOf returns how the latest job of a kind ended.
func (r Record) ResultOf(kind Kind) Result {
	if kind == Update {
		return r.LastUpdate
	}
	return r.Last
}
