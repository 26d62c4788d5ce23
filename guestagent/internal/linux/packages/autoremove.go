//go:build linux

package packages

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	// keepList holds the names for a command that would not fit in a warning.
	keepList   = "/var/lib/vmprep-guest/packages-to-keep"
	maxCommand = 400
)

// A frontend is a program such as apt or dnf. It records which packages were
// installed only as dependencies, and can remove them once nothing needs them.
type frontend struct {
	name string
	// command is what a person would type before the names.
	command string
	// mark records packages as wanted in their own right. It can be repeated.
	mark func(ctx context.Context, names []string) error
}

// keepPulledIn saves from autoremove what a metapackage had pulled in, by
// itself or through the tools. It must come before the removal, which erases
// the only list of those packages.
func (s *System) keepPulledIn(ctx context.Context, db *database, r removal, job *agent.Job) error {
	parents := r.metapackages()
	if db.format() == protocol.FormatAPK {
		parents = []string{"the tools"} // Its autoremove is part of every removal.
	}
	if len(parents) == 0 {
		return nil
	}
	pulled, err := db.pulledIn(ctx, r.records(), db.listed)
	if err != nil {
		return refusal(r.records(), err)
	}
	if len(pulled) == 0 {
		return nil
	}
	var names []string
	for _, p := range pulled {
		names = append(names, p.name)
	}
	slices.Sort(names)
	names = slices.Compact(names)
	what := "what " + strings.Join(parents, ", ") + " had pulled in"
	for _, f := range db.frontends() {
		switch err := f.mark(ctx, names); {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			job.Warn(fault.New(Unmarked, "%s may take %s for unused, because marking it did not work: %w", f.name, what, err).
				Then("before any autoremove, run `%s` in the guest", s.markCommand(f, names)))
		default:
			job.Changed(fmt.Sprintf("told %s to keep %s", f.name, what))
		}
	}
	return nil
}

func (s *System) markCommand(f frontend, names []string) string {
	command := f.command + " " + strings.Join(names, " ")
	if len(command) <= maxCommand {
		return command
	}
	file := rootfs.At(s.root).Local(keepList)
	if rootfs.MakeDirs(filepath.Dir(file), 0o700) != nil || atomicfile.Write(file, []byte(strings.Join(names, "\n")+"\n"), 0o600) != nil {
		return command
	}
	return "xargs " + f.command + " < " + keepList
}

// editRecord replaces a frontend's text file in one step, and keeps a backup.
func editRecord(tree *rootfs.Tree, file string, names []string, mark func(text string, names []string) string) error {
	err := tree.Edit(file, "marked packages", func(text []byte) ([]byte, error) { return []byte(mark(string(text), names)), nil })
	if err != nil {
		return err
	}
	return tree.Commit(func(string) {})
}
