//go:build linux

package packages

import (
	"context"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/guestagent/internal/linux/timesync"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// reportRemoved records what has gone, and warns if the guest's source of time
// went with it.
func (s *System) reportRemoved(job *agent.Job, gone []protocol.Package) {
	var phrases, clockSetters []string
	for _, p := range gone {
		phrase := strings.TrimSpace("removed " + p.Name + " " + p.Version)
		if p.Metapackage {
			phrase += ", a metapackage that needed the tools"
		}
		if !slices.Contains(phrases, phrase) {
			phrases = append(phrases, phrase)
			job.Changed(phrase)
		}
		setsClock := slices.ContainsFunc(job.Catalogue.Linux, func(f catalogue.Linux) bool { return f.Name == p.Family && f.SetsClock })
		if setsClock && !slices.Contains(clockSetters, p.Family) {
			clockSetters = append(clockSetters, p.Family)
		}
	}
	if len(clockSetters) > 0 && timesync.Source(rootfs.At(s.root)) == "" {
		job.Warn(fault.New(NoTimeSource, "the removed %s tools could set the guest's clock, and no time service is enabled in their place", strings.Join(clockSetters, " and ")).
			Then("install and enable chrony or another NTP client in the guest, or its clock will drift"))
	}
}

// goneEarlier returns what the plan listed and a run that died has removed.
// That run could not record it.
func (s *System) goneEarlier(ctx context.Context, job *agent.Job) []protocol.Package {
	return slices.DeleteFunc(slices.Clone(job.Planned), func(p protocol.Package) bool {
		if p.Format == protocol.FormatFiles {
			return slices.ContainsFunc(s.tarballs(job.Catalogue), func(t tarball) bool { return t.Name == p.Name })
		}
		return slices.ContainsFunc(s.databases, func(db *database) bool {
			installed, err := db.installed(ctx)
			return db.format() == p.Format && (err != nil || slices.ContainsFunc(installed, func(r record) bool { return r.name == p.Name }))
		})
	})
}
