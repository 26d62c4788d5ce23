package agent

import (
	"crypto/rand"
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	journalFile    = "journal.json"
	journalVersion = 1
	maxJournal     = 1 << 20
	// maxAge is how long a step's record is believed. The guest may have changed
	// in any way since a run that was left for longer.
	maxAge = 12 * time.Hour
)

// A state says how far a run has come.
type state string

const (
	running   state = "running"
	rebooting state = "rebooting" // It goes on after the restart, not before.
	finished  state = "finished"
	failed    state = "failed"
)

// A journal is the record of the latest run.
type journal struct {
	Version int             `json:"version"`
	Disc    protocol.Digest `json:"disc"`
	Task    protocol.Task   `json:"task"`
	Job     string          `json:"job,omitempty"` // The offer that it answers.
	Receipt string          `json:"receipt"`       // The ID of its receipt.
	State   state           `json:"state"`
	Saved   time.Time       `json:"saved"`
	Done    []string        `json:"done,omitempty"`
	Reboots int             `json:"reboots,omitempty"`

	Planned  []protocol.Package  `json:"planned,omitempty"`
	Changes  []string            `json:"changes,omitempty"`
	Warnings []fault.Error       `json:"warnings,omitempty"`
	Resident bool                `json:"resident,omitempty"`
	Boot     *protocol.BootProof `json:"boot,omitempty"`
	Failure  *fault.Error        `json:"failure,omitempty"`
}

// readJournal returns the zero journal if it is missing or damaged. That is
// safe, because every step can be repeated. Of a later format it returns only
// the version.
func readJournal(dir string) journal {
	f, err := os.Open(filepath.Join(dir, journalFile))
	if err != nil {
		return journal{}
	}
	defer f.Close()
	var j journal
	switch err := json.NewDecoder(io.LimitReader(f, maxJournal)).Decode(&j); {
	case j.Version > journalVersion:
		return journal{Version: j.Version}
	case err != nil, j.Version != journalVersion:
		return journal{}
	}
	return j
}

// checkVersion refuses the journal of a later release, which a run would overwrite.
func (j journal) checkVersion(dir string) error {
	if j.Version <= journalVersion {
		return nil
	}
	return fault.New(BadRecord, "%s has format %d, and this agent reads format %d", filepath.Join(dir, journalFile), j.Version, journalVersion).
		Then("use the agent that wrote it, or move the file away, and start again")
}

func (j journal) write(dir string) error {
	j.Saved = time.Now().UTC()
	return stage.Unwritable(atomicfile.WriteJSON(filepath.Join(dir, journalFile), j, 0o600))
}

func (j journal) interrupted() bool { return j.State == running || j.State == rebooting }

// next returns the journal for a run that is starting: j if it is the same
// work, lately left unfinished, and otherwise a new one.
func (j journal) next(disc protocol.Digest, task protocol.Task, job string, now time.Time) journal {
	if !j.interrupted() || now.Sub(j.Saved) > maxAge || j.Disc != disc || j.Task != task {
		j = journal{Version: journalVersion, Disc: disc, Task: task, Receipt: rand.Text()}
	}
	if job != "" {
		j.Job = job
	}
	j.State = running
	return j
}
