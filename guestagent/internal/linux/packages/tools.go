//go:build linux

package packages

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Scan lists what is installed of c's families, and the metapackages that
// would go with them.
func (s *System) Scan(ctx context.Context, c catalogue.Catalogue) ([]protocol.Package, error) {
	var found []protocol.Package
	for _, db := range s.databases {
		r, err := db.removal(ctx, c)
		if err != nil {
			return nil, err
		}
		found = append(found, r.packages(db.format())...)
	}
	for _, t := range s.tarballs(c) {
		found = append(found, protocol.Package{Name: t.Name, Format: protocol.FormatFiles, Family: t.family})
	}
	return found, nil
}

// Plan lists what Remove would remove, and refuses a removal that other
// packages would not survive.
func (s *System) Plan(ctx context.Context, job *agent.Job) ([]protocol.Package, error) {
	for _, db := range s.databases {
		if err := s.awaitLock(ctx, db, job); err != nil {
			return nil, err
		}
		r, err := db.removal(ctx, job.Catalogue)
		if err != nil {
			return nil, err
		}
		if err := r.check(); err != nil {
			return nil, err
		}
		if len(r.targets) == 0 {
			continue
		}
		if err := db.checkRemoval(ctx, r.records(), db.listed); err != nil {
			return nil, refusal(r.records(), err)
		}
		for _, name := range r.metapackages() {
			job.Progress(name + " goes with the tools: it needs them, and holds nothing but documentation")
		}
	}
	for _, t := range s.tarballs(job.Catalogue) {
		if err := t.check(); err != nil {
			return nil, err
		}
	}
	if _, err := s.stageCancellations(job.Catalogue); err != nil {
		return nil, err
	}
	return s.Scan(ctx, job.Catalogue)
}

// MayRebuildInitramfs reports whether removing c's families could change the
// guest's boot images. If the packages cannot be listed, it could.
func (s *System) MayRebuildInitramfs(ctx context.Context, c catalogue.Catalogue) bool {
	for _, db := range s.databases {
		installed, err := db.installed(ctx)
		if err != nil {
			return true
		}
		for _, r := range installed {
			if slices.ContainsFunc(c.Linux, func(f catalogue.Linux) bool { return f.Matches(r.name) && f.BringsModules(r.name) }) {
				return true
			}
		}
	}
	return len(s.tarballs(c)) > 0
}

// refusal quotes the manager's own lines on who needs what.
func refusal(going []record, err error) error {
	output := fault.From(err).Output
	var reasons []string
	for line := range strings.Lines(output) {
		if strings.Contains(line, " depends on ") || strings.Contains(line, " is needed by ") {
			reasons = append(reasons, strings.TrimSuffix(strings.TrimSpace(line), "."))
		}
	}
	if len(reasons) == 0 {
		reasons = []string{err.Error()}
	}
	return fault.New(agent.RemovalRefused, "cannot remove %s and nothing else: %s", strings.Join(ids(going), ", "), strings.Join(reasons, "; ")).
		WithOutput(output).Then(nextAfterRefusal)
}

// Remove removes the packages, and then the tarball installs. A package can
// own a file that looks like a tarball's uninstaller, and takes it along.
func (s *System) Remove(ctx context.Context, job *agent.Job) error {
	// First of all, because a package's own script may run the uninstaller.
	tree, err := s.stageCancellations(job.Catalogue)
	if err != nil {
		return err
	}
	if err := tree.Commit(job.Changed); err != nil {
		return stage.Unwritable(err)
	}
	for _, db := range s.databases {
		if err := s.removePackages(ctx, db, job); err != nil {
			return err
		}
	}
	for _, t := range s.tarballs(job.Catalogue) {
		if err := t.remove(ctx, job); err != nil {
			return err
		}
	}
	return nil
}

func (s *System) removePackages(ctx context.Context, db *database, job *agent.Job) error {
	if err := s.ready(ctx, db, job); err != nil {
		return err
	}
	r, err := db.removal(ctx, job.Catalogue)
	if err != nil || len(r.targets) == 0 {
		return err
	}
	if err := r.check(); err != nil {
		return err
	}
	if err := s.keepPulledIn(ctx, db, r, job); err != nil {
		return err
	}
	going := r.records()
	job.Progress("removing " + strings.Join(ids(going), ", "))
	output, removeErr := s.change(ctx, db, job, func() (string, error) { return db.remove(ctx, going) })
	if fault.Is(removeErr, Locked) {
		return removeErr
	}
	installed, err := db.installed(context.WithoutCancel(ctx))
	if err != nil {
		return err
	}
	left := slices.DeleteFunc(r.records(), func(r record) bool { return !has(installed, r) })
	for _, t := range r.targets {
		if !has(left, t.record) {
			job.Changed(removed(protocol.Package{Name: t.name, Version: t.version, Metapackage: t.metapackage}))
		}
	}
	switch {
	case len(left) == 0 && removeErr == nil:
		return nil
	case len(left) == 0:
		// The tools are gone, but a trigger failed. It may have been the one
		// that rebuilds the initramfs, so this is no time for a restart.
		left = going
	case removeErr == nil:
		removeErr = errors.New("the package manager reported success, but it is still installed")
	}
	return removalFailed(strings.Join(ids(left), ", "), removeErr, output)
}

// removed is the report's phrase for a package that has gone.
func removed(p protocol.Package) string {
	phrase := strings.TrimSpace("removed " + p.Name + " " + p.Version)
	if p.Metapackage {
		phrase += ", a metapackage that needed the tools"
	}
	return phrase
}

func removalFailed(what string, err error, output string) error {
	return explain(agent.RemovalFailed, err, "remove %s", what).WithOutput(output).
		Then("correct what the uninstaller reports, and start again")
}
