//go:build linux

// Package selinux labels what the work on a stopped guest has written.
//
// A scratch VM loads no policy, so the files that it creates have no label,
// and an enforcing guest could not use them. Having the guest relabel its
// whole disk can take hours, so that is the last resort.
package selinux

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/offline/changes"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// fullRelabel is the code of a warning, which docs/attach.md explains.
const fullRelabel fault.Code = "SELINUX_FULL_RELABEL"

// A Labeller follows the work on the system at the calling thread's root.
type Labeller struct {
	config config
	watch  *changes.Watch
	// problem is why single files cannot be labelled.
	problem error
	// before has the labels that files had when the work began.
	before map[string]label
}

// Watch must come before any of the guest's programs run: even a query of rpm
// creates files. It returns nil for a guest that does not use SELinux.
func Watch() *Labeller {
	text, err := textfile.Read("/etc/selinux/config")
	l := &Labeller{config: parseConfig(text), problem: err}
	if errors.Is(err, fs.ErrNotExist) || l.config.disabled {
		return nil
	}
	if err == nil {
		l.watch, l.problem = changes.Start()
	}
	return l
}

// maxRemembered bounds the files that Remember reads in each of its folders.
const maxRemembered = 20_000

// Remember notes the labels in the folders where administrators set their own
// with chcon. Once a file has been replaced, its label cannot be read.
func (l *Labeller) Remember() {
	l.before = map[string]label{}
	for _, dir := range []string{"/etc", "/boot", "/usr/local", "/opt"} {
		dir, err := filepath.EvalSymlinks(dir)
		if err != nil {
			continue
		}
		seen := 0
		// What cannot be read gets the policy's label if it is replaced.
		_ = filepath.WalkDir(dir, func(name string, _ fs.DirEntry, _ error) error {
			if seen++; seen > maxRemembered {
				return fs.SkipAll
			}
			l.before[name] = labelOf(name)
			return nil
		})
	}
}

// Finish labels all that is new, or else has the next boot relabel everything.
// Nothing may write to the guest after it.
func (l *Labeller) Finish(ctx context.Context, job *agent.Job) error {
	count, err := l.labelChanges(ctx, job.Progress)
	if err == nil {
		if count > 0 {
			job.Changed(fmt.Sprintf("gave SELinux labels to the new files, %d in all", count))
		}
		return nil
	}
	job.Changed("asked SELinux to relabel at the next boot, which then restarts once")
	job.Warn(fault.New(fullRelabel, "the guest will relabel every file at its first boot, because the new ones could not be labelled: %w", err).
		Then("allow for a long first boot and one restart, and do not cut its power meanwhile"))
	flag, err := os.OpenFile("/.autorelabel", os.O_CREATE|os.O_WRONLY, 0o644) // One that exists may hold options.
	if err != nil {
		return stage.Unwritable(err)
	}
	return stage.Unwritable(flag.Close())
}

// labelChanges returns how many files had no label.
func (l *Labeller) labelChanges(ctx context.Context, progress func(string)) (int, error) {
	if l.problem != nil {
		return 0, l.problem
	}
	changed, err := l.watch.Stop(progress)
	if err != nil {
		return 0, err
	}
	var fresh []string
	own, count := map[string]label{}, 0
	for _, name := range changed {
		if own[name] = labelOf(name); own[name] != "" {
			continue
		}
		count++
		if own[name] = l.before[name]; own[name] == "" {
			fresh = append(fresh, name)
		}
	}
	// The files that have labels come both before, for others to inherit from,
	// and after, because setfiles goes through all that a new folder holds.
	if err := restore(own); err != nil {
		return 0, err
	}
	if err := labelByPolicy(ctx, l.config.fileContexts(), fresh); err != nil {
		return 0, err
	}
	return count, restore(own)
}

func restore(labels map[string]label) error {
	for name, l := range labels {
		if l != "" && l != labelOf(name) {
			if err := l.putOn(name); err != nil {
				return err
			}
		}
	}
	return nil
}
