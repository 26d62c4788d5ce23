//go:build linux

package packages

import (
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A payload is a package file.
type payload struct {
	record
	file string
}

func files(payloads []payload) []string {
	var all []string
	for _, p := range payloads {
		all = append(all, p.file)
	}
	return all
}

func (db *database) takes(file string) bool {
	file = strings.ToLower(file)
	_, installs := db.manager.(installer)
	return installs && filepath.Ext(file) == "."+string(db.format()) && !strings.HasSuffix(file, ".src.rpm")
}

// installer is for a database that takes a payload.
func (db *database) installer() installer { return db.manager.(installer) }

// Wants reports whether the guest has a package manager for a file.
func (s *System) Wants(file string) bool {
	return slices.ContainsFunc(s.databases, func(db *database) bool { return db.takes(file) })
}

func (s *System) payloads(ctx context.Context, db *database, job *agent.Job) ([]payload, error) {
	var all []payload
	for _, file := range job.Payloads {
		if !db.takes(file) {
			continue
		}
		if _, ok := s.described[file]; !ok {
			r, err := db.installer().describe(ctx, file)
			if err != nil {
				return nil, explain(agent.PayloadFailed, err, "read %s", filepath.Base(file)).Then("replace that file in the host's payloads")
			}
			s.described[file] = r
		}
		all = append(all, payload{s.described[file], file})
	}
	return all, nil
}

// Install installs the payloads that are later than what the guest has. Each
// manager gets them all at once, so that they may depend on each other.
func (s *System) Install(ctx context.Context, job *agent.Job) error {
	for _, db := range s.databases {
		payloads, err := s.payloads(ctx, db, job)
		if err == nil && len(payloads) > 0 {
			err = s.install(ctx, db, job, payloads)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *System) install(ctx context.Context, db *database, job *agent.Job, payloads []payload) error {
	if err := s.ready(ctx, db, job); err != nil {
		return err
	}
	needed, err := db.missing(ctx, payloads)
	if err != nil || len(needed) == 0 {
		return err
	}
	job.Progress("installing " + names(needed))
	output, installErr := s.change(ctx, db, job, func() (string, error) { return db.installer().install(ctx, needed) })
	if fault.Is(installErr, Locked) {
		return installErr
	}
	left, err := db.missing(context.WithoutCancel(ctx), needed)
	if err != nil {
		return err
	}
	for _, p := range needed {
		if slices.ContainsFunc(db.listed, func(r record) bool { return r.name == p.name && r.version == p.version && !r.unfinished }) {
			job.Changed("installed " + p.name + " " + p.version)
		}
	}
	if installErr == nil && len(left) > 0 {
		installErr = errors.New("the package manager reported success, but did not install " + names(left))
	}
	if installErr == nil {
		return nil
	}
	return explain(agent.PayloadFailed, installErr, "install %s", names(needed)).WithOutput(output).
		Then("correct the payloads on the host, with every package that they need, and start again")
}

func (db *database) missing(ctx context.Context, payloads []payload) ([]payload, error) {
	installed, err := db.installed(ctx)
	if err != nil {
		return nil, err
	}
	needed, err := db.installer().needed(ctx, payloads, installed)
	if err != nil {
		return nil, explain(agent.PayloadFailed, err, "compare the payloads with what is installed").Then("correct the payloads on the host")
	}
	return needed, nil
}

func names(payloads []payload) string {
	var all []string
	for _, p := range payloads {
		all = append(all, p.name)
	}
	return strings.Join(all, ", ")
}

// Installed lists the guest's own versions of the payloads.
func (s *System) Installed(ctx context.Context, job *agent.Job) ([]protocol.Package, error) {
	var found []protocol.Package
	for _, db := range s.databases {
		payloads, err := s.payloads(ctx, db, job)
		if err != nil {
			return found, err
		}
		installed, err := db.installed(ctx)
		if err != nil {
			return found, err
		}
		for _, r := range installed {
			if slices.ContainsFunc(payloads, func(p payload) bool { return p.name == r.name }) {
				found = append(found, protocol.Package{Name: r.name, Version: r.version, Format: db.format()})
			}
		}
	}
	return found, nil
}
