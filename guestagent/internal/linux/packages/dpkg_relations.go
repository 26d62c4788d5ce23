//go:build linux

package packages

import (
	"context"
	"errors"
	"os/exec"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
)

// A relation is one alternative of a Depends field, as in "libc6:any (>= 2.36)".
type relation struct {
	name, operator, version string
}

func parseRelation(text string) relation {
	name, limit, _ := strings.Cut(text, "(")
	name, _, _ = strings.Cut(strings.TrimSpace(name), ":")
	limit = strings.Trim(limit, " \t)")
	version := strings.TrimLeft(limit, "<=>")
	return relation{name, limit[:len(limit)-len(version)], strings.TrimSpace(version)}
}

// relations returns each relation of a field, whether or not it is an alternative.
func relations(field string) []relation {
	var all []relation
	for text := range strings.FieldsFuncSeq(field, func(c rune) bool { return c == ',' || c == '|' }) {
		all = append(all, parseRelation(text))
	}
	return all
}

// offers returns the names that a package answers to, each with its version.
func offers(r record) []relation {
	return append(relations(r.provides), relation{r.name, "=", r.version})
}

// mentioning returns the packages that stay and name one of going in their
// Depends or Pre-Depends.
func mentioning(going, installed []record) []record {
	var names []string
	for _, r := range going {
		for _, offer := range offers(r) {
			names = append(names, offer.name)
		}
	}
	var found []record
	for _, r := range installed {
		// The search for text spares nearly every package the parsing.
		if slices.ContainsFunc(names, func(name string) bool { return strings.Contains(r.depends, name) }) && !has(going, r) &&
			slices.ContainsFunc(relations(r.depends), func(rel relation) bool { return slices.Contains(names, rel.name) }) {
			found = append(found, r)
		}
	}
	return found
}

// providers returns the packages that answer to a name in a field.
func providers(field string, among []record) []record {
	wanted := make(map[string]bool)
	for _, rel := range relations(field) {
		wanted[rel.name] = true
	}
	var found []record
	for _, r := range among {
		if wanted[r.name] || slices.ContainsFunc(relations(r.provides), func(offer relation) bool { return wanted[offer.name] }) {
			found = append(found, r)
		}
	}
	return found
}

func (dpkg) dependants(ctx context.Context, going, installed []record) (found []dependant, cleared bool, err error) {
	mentions := mentioning(going, installed)
	for _, r := range mentions {
		var needs []record
		for group := range strings.SplitSeq(r.depends, ",") {
			lost := providers(group, going)
			if len(lost) == 0 {
				continue
			}
			met, err := satisfied(ctx, group, without(providers(group, installed), going))
			if err != nil {
				return nil, false, err
			}
			if !met {
				needs = append(needs, lost...)
			}
		}
		if len(needs) > 0 {
			found = append(found, dependant{r, needs})
		}
	}
	// Only in these cases could dpkg have an objection, so only then is it started.
	doubtful := len(mentions) > 0 || slices.ContainsFunc(going, func(r record) bool { return r.unfinished || r.essential })
	return found, !doubtful, nil
}

// satisfied reports whether any of some packages meets any alternative of a group.
func satisfied(ctx context.Context, group string, by []record) (bool, error) {
	for _, want := range relations(group) {
		for _, r := range by {
			for _, offer := range offers(r) {
				if offer.name != want.name || want.version != "" && offer.version == "" {
					continue
				}
				if want.version == "" {
					return true, nil
				}
				if met, err := compareVersions(ctx, offer.version, want.operator, want.version); met || err != nil {
					return met, err
				}
			}
		}
	}
	return false, nil
}

func compareVersions(ctx context.Context, a, operator, b string) (bool, error) {
	_, err := program.New("dpkg", "--compare-versions", a, operator, b).Run(ctx)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 1 {
		return false, nil
	}
	return err == nil, err
}

// pulledIn includes what is only suggested, which apt also keeps from autoremove.
func (dpkg) pulledIn(_ context.Context, going, installed []record) ([]record, error) {
	var fields []string
	for _, r := range going {
		fields = append(fields, r.depends, r.recommends)
	}
	return without(providers(strings.Join(fields, ","), installed), going), nil
}
