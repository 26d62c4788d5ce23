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
		found = append(found, t.listed())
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
		if len(r.targets) > 0 && !r.cleared {
			if err := db.simulateRemoval(ctx, r.records(), db.listed); err != nil {
				return nil, refusal(r.records(), err)
			}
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
	s.warnOfUnread(job)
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
	gone, err := s.removeAll(ctx, job)
	if job.Resumed {
		gone = append(s.goneEarlier(ctx, job), gone...)
	}
	s.reportRemoved(job, gone)
	return err
}

// removeAll returns what has gone, also when it fails.
func (s *System) removeAll(ctx context.Context, job *agent.Job) ([]protocol.Package, error) {
	var gone []protocol.Package
	for _, db := range s.databases {
		removed, err := s.removePackages(ctx, db, job)
		if gone = append(gone, removed...); err != nil {
			return gone, err
		}
	}
	for _, t := range s.tarballs(job.Catalogue) {
		if !t.installed() {
			continue // An earlier uninstaller took it along.
		}
		if err := t.remove(ctx, job); err != nil {
			return gone, err
		}
		gone = append(gone, t.listed())
	}
	return gone, nil
}

func (s *System) removePackages(ctx context.Context, db *database, job *agent.Job) (gone []protocol.Package, err error) {
	if err := s.ready(ctx, db, job); err != nil {
		return nil, err
	}
	r, err := db.removal(ctx, job.Catalogue)
	if err != nil || len(r.targets) == 0 {
		return nil, err
	}
	if err := r.check(); err != nil {
		return nil, err
	}
	if err := s.keepPulledIn(ctx, db, r, job); err != nil {
		return nil, err
	}
	going := r.records()
	job.Progress("removing " + strings.Join(ids(going), ", "))
	output, removeErr := s.change(ctx, db, job, func() (string, error) { return db.remove(ctx, going) })
	if fault.Is(removeErr, Locked) {
		return nil, removeErr
	}
	installed, err := db.installed(context.WithoutCancel(ctx))
	if err != nil {
		return nil, err
	}
	var done removal
	for _, t := range r.targets {
		if !has(installed, t.record) {
			done.targets = append(done.targets, t)
		}
	}
	gone, left := done.packages(db.format()), without(going, done.records())
	switch {
	case len(left) == 0 && removeErr == nil:
		return gone, nil
	case len(left) == 0:
		// The tools are gone, but a trigger failed. It may have been the one
		// that rebuilds the initramfs, so this is no time for a restart.
		left = going
	case removeErr == nil:
		removeErr = errors.New("the package manager reported success, but it is still installed")
	}
	return gone, removalFailed(strings.Join(ids(left), ", "), removeErr, output)
}

func removalFailed(what string, err error, output string) error {
	return explain(agent.RemovalFailed, err, "remove %s", what).WithOutput(output).
		Then("correct what the uninstaller reports, and start again")
}
