//go:build linux

package packages

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A resolver is a manager whose metapackages can go with the tools.
type resolver interface {
	// dependants returns the packages that cannot stay once going has gone.
	// It reports cleared if the manager is sure to accept the removal.
	dependants(ctx context.Context, going, installed []record) (found []dependant, cleared bool, err error)
	// substance says what a package is besides documentation, as in "holds
	// /usr/bin/backup". For a metapackage it is empty.
	substance(ctx context.Context, r record) (string, error)
}

// A dependant is a package and those that it cannot do without.
type dependant struct {
	record
	needs []record
}

// A target is a package to remove: a tool, or a metapackage that needs one.
type target struct {
	record
	// families has a tool's own family, or those that a metapackage needs.
	families    []string
	metapackage bool
}

// A removal is what one database loses with the tools.
type removal struct {
	// targets has each metapackage before what it needs.
	targets []target
	// obstacles are the packages that need a target and must stay.
	obstacles []obstacle
	// cleared means that there is no need to simulate it.
	cleared bool
}

type obstacle struct {
	dependant
	reason string
}

func (r removal) records() []record {
	var all []record
	for _, t := range r.targets {
		all = append(all, t.record)
	}
	return all
}

func (r removal) metapackages() []string {
	var names []string
	for _, t := range r.targets {
		if t.metapackage {
			names = append(names, t.name)
		}
	}
	return names
}

// packages lists a metapackage under each family that needs it gone, because a
// plan may keep some of them.
func (r removal) packages(format protocol.Format) []protocol.Package {
	var all []protocol.Package
	for _, t := range r.targets {
		for _, family := range t.families {
			all = append(all, protocol.Package{Name: t.name, Version: t.version, Format: format, Family: family, Metapackage: t.metapackage})
		}
	}
	return all
}

// tools returns the installed packages of c's families.
func (db *database) tools(ctx context.Context, c catalogue.Catalogue) ([]target, error) {
	installed, err := db.installed(ctx)
	var tools []target
	for _, r := range installed {
		if i := slices.IndexFunc(c.Linux, func(f catalogue.Linux) bool { return f.Matches(r.name) }); i >= 0 {
			tools = append(tools, target{record: r, families: []string{c.Linux[i].Name}})
		}
	}
	return tools, err
}

// removal works out what goes with c's families. It changes nothing.
func (db *database) removal(ctx context.Context, c catalogue.Catalogue) (removal, error) {
	tools, err := db.tools(ctx, c)
	r := removal{targets: tools}
	m, ok := db.manager.(resolver)
	if err != nil || len(tools) == 0 || !ok {
		return r, err
	}
	if !slices.EqualFunc(tools, db.resolvedFor, func(a, b target) bool { return a.id == b.id && slices.Equal(a.families, b.families) }) {
		if err := r.addMetapackages(ctx, m, db.listed); err != nil {
			return removal{}, unreadable(err)
		}
		if err := r.attribute(ctx, m, tools, db.listed); err != nil {
			return removal{}, unreadable(err)
		}
		db.resolvedFor, db.resolved = tools, r
	}
	return db.resolved, nil
}

// addMetapackages follows chains of metapackages to their ends.
func (r *removal) addMetapackages(ctx context.Context, m resolver, installed []record) error {
	for grown := true; grown; {
		dependants, cleared, err := m.dependants(ctx, r.records(), installed)
		if err != nil {
			return err
		}
		grown, r.obstacles, r.cleared = false, nil, cleared
		for _, d := range dependants {
			reason, err := reasonToStay(ctx, m, d.record)
			if err != nil {
				return err
			}
			if reason != "" {
				r.obstacles = append(r.obstacles, obstacle{d, reason})
				continue
			}
			grown, r.targets = true, append([]target{{d.record, r.familiesOf(d.needs), true}}, r.targets...)
		}
	}
	return nil
}

// attribute completes each metapackage's families. One that a first family has
// brought into the removal may need a second, through a longer chain.
func (r removal) attribute(ctx context.Context, m resolver, tools []target, installed []record) error {
	families := r.familiesOf(r.records())
	if len(families) < 2 || len(r.metapackages()) == 0 {
		return nil
	}
	for _, family := range families {
		alone := removal{targets: slices.DeleteFunc(slices.Clone(tools), func(t target) bool { return t.families[0] != family })}
		if err := alone.addMetapackages(ctx, m, installed); err != nil {
			return err
		}
		for i, t := range r.targets {
			if has(alone.records(), t.record) && !slices.Contains(t.families, family) {
				r.targets[i].families = append(r.targets[i].families, family)
			}
		}
	}
	return nil
}

func reasonToStay(ctx context.Context, m resolver, r record) (string, error) {
	switch {
	case r.held:
		return "is on hold", nil
	case r.essential:
		return "is marked essential or protected", nil
	}
	return m.substance(ctx, r)
}

func (r removal) familiesOf(needs []record) []string {
	var families []string
	for _, t := range r.targets {
		if has(needs, t.record) {
			families = append(families, t.families...)
		}
	}
	slices.Sort(families)
	return slices.Compact(families)
}

// check refuses a removal that an administrator or another package forbids.
func (r removal) check() error {
	if i := slices.IndexFunc(r.targets, func(t target) bool { return t.held }); i >= 0 {
		t := r.targets[i]
		return fault.New(agent.RemovalRefused, "%s is on hold", t.name).
			Then("run `apt-mark unhold %s` in the guest, or keep the family %q", t.name, t.families[0])
	}
	if len(r.obstacles) == 0 {
		return nil
	}
	// The names come first, in case the host cuts a long cause short.
	var names, reasons []string
	for _, o := range r.obstacles {
		names = append(names, o.name)
		reasons = append(reasons, fmt.Sprintf("%s needs %s and %s", o.name, o.needs[0].name, o.reason))
	}
	return fault.New(agent.RemovalRefused, "removing the tools would break %s: %s", strings.Join(names, ", "), strings.Join(reasons, "; ")).
		WithOutput(strings.Join(reasons, "\n")).Then(nextAfterRefusal)
}

const nextAfterRefusal = "remove what needs them yourself, add it to the catalogue, or keep the family; nothing was changed"
