//go:build linux

package packages

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
)

// apkWorld lists the packages that are wanted in their own right.
const apkWorld = "/etc/apk/world"

// apk is Alpine's manager. It has no removal of single packages: each command
// makes the system match the world, and purges whatever that no longer needs.
// So every removal is simulated first, and its orphans join the world.
type apk struct {
	root, database, program string
}

// findAPK returns a manager whose program is empty if it is missing.
func findAPK(root string) (apk, bool) {
	tree := rootfs.At(root)
	databases := tree.Glob("/lib/apk/db/installed", "/usr/lib/apk/db/installed")
	if len(databases) == 0 {
		return apk{}, false
	}
	a := apk{root: root, database: databases[0]}
	if programs := tree.Glob("/sbin/apk", "/usr/sbin/apk", "/usr/bin/apk"); len(programs) > 0 {
		a.program = tree.Local(programs[0])
	}
	return a, true
}

func (apk) format() protocol.Format { return protocol.FormatAPK }

// lockFiles is empty, because apk waits for its own kind of lock.
func (apk) lockFiles() []string { return nil }

// repair has nothing to do: apk replaces its database in one step, at the end.
func (apk) repair(context.Context, []record) error { return nil }

func (a apk) list(context.Context) ([]record, error) {
	text, err := rootfs.At(a.root).Read(a.database)
	return parseAPKDatabase(string(text)), err
}

// parseAPKDatabase reads lines of one letter, a colon and a value. An empty
// line ends a package.
func parseAPKDatabase(text string) []record {
	var all []record
	for block := range strings.SplitSeq(text, "\n\n") {
		var r record
		for line := range strings.SplitSeq(block, "\n") {
			switch key, value, _ := strings.Cut(line, ":"); key {
			case "P":
				r.name, r.id = value, value
			case "V":
				r.version = value
			case "A":
				r.arch = value
			case "D":
				r.depends = value
			case "p":
				r.provides = value
			case "i":
				r.installIf = value
			}
		}
		if r.name != "" {
			all = append(all, r)
		}
	}
	return all
}

// apkNames drops the versions, repository tags and conflicts from a list of
// constraints.
func apkNames(list string) []string {
	var names []string
	for word := range strings.FieldsSeq(list) {
		if word[0] != '!' {
			names = append(names, word[:strings.IndexAny(word+"=", "<=>~@")])
		}
	}
	return names
}

// namesAny reports whether a list of constraints names any of some packages.
func namesAny(list string, packages []record) bool {
	return slices.ContainsFunc(apkNames(list), func(name string) bool {
		return slices.ContainsFunc(packages, func(r record) bool { return r.name == name || slices.Contains(apkNames(r.provides), name) })
	})
}

func (a apk) del(going []record, options ...string) program.Command {
	args := []string{"del", "--root", a.root, "--no-network", "--no-progress", "--wait", strconv.Itoa(int(lockPatience.Seconds()))}
	return program.New(a.program, slices.Concat(args, options, ids(going))...)
}

// orphans returns what else apk would purge with going. It fails if apk would
// keep any of going, or do anything but purge.
func (a apk) orphans(ctx context.Context, going, installed []record) ([]record, error) {
	out, err := a.del(going, "--simulate").Query(ctx)
	if err != nil {
		return nil, err
	}
	var purged []record
	for line := range strings.Lines(out) {
		// As in "( 1/12) Purging open-vm-tools (12.3.0-r0)".
		_, action, _ := strings.Cut(line, ") ")
		words := strings.Fields(action)
		if !strings.HasPrefix(line, "(") || len(words) < 2 {
			continue
		}
		name, _, _ := strings.Cut(words[1], "@")
		i := slices.IndexFunc(installed, func(r record) bool { return r.name == name })
		if words[0] != "Purging" || i < 0 {
			return nil, fmt.Errorf("apk would do more than remove packages: %s", strings.TrimSpace(action))
		}
		purged = append(purged, installed[i])
	}
	orphans, kept := without(purged, going), without(going, purged)
	// An orphan that needs the tools would keep them, once it is in the world.
	needing := slices.DeleteFunc(without(installed, going), func(r record) bool {
		if has(orphans, r) {
			return !namesAny(r.depends, going)
		}
		return !namesAny(r.depends, kept)
	})
	switch {
	case len(needing) > 0:
		return nil, errors.New("they are needed by " + strings.Join(ids(needing), ", "))
	case len(kept) > 0:
		return nil, errors.New("apk would keep " + strings.Join(ids(kept), ", "))
	}
	return orphans, nil
}

func (a apk) simulateRemoval(ctx context.Context, going, installed []record) error {
	_, err := a.orphans(ctx, going, installed)
	return err
}

// pulledIn leaves out a package that install_if added to another, as "-openrc"
// or "-doc". It stays as long as that other one does.
func (a apk) pulledIn(ctx context.Context, going, installed []record) ([]record, error) {
	orphans, err := a.orphans(ctx, going, installed)
	return slices.DeleteFunc(slices.Clone(orphans), func(r record) bool {
		return namesAny(r.installIf, orphans) && !namesAny(r.installIf, going)
	}), err
}

func (a apk) frontends() []frontend {
	return []frontend{{"apk", "apk add", func(_ context.Context, names []string) error {
		return editRecord(rootfs.At(a.root), apkWorld, names, addToWorld)
	}}}
}

func addToWorld(text string, names []string) string {
	for _, name := range names {
		if !slices.Contains(apkNames(text), name) {
			text = appendLine(text, name)
		}
	}
	return text
}

func (a apk) remove(ctx context.Context, going []record) (string, error) {
	installed, err := a.list(ctx)
	if err != nil {
		return "", err
	}
	switch orphans, err := a.orphans(ctx, going, installed); {
	case err != nil:
		return "", err
	case len(orphans) > 0:
		return "", errors.New("apk would also purge " + strings.Join(ids(orphans), ", "))
	}
	return a.del(going).Run(ctx)
}
