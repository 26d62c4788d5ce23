package attach

import (
	"cmp"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/hostagent/internal/attach/payload"
	"github.com/vmprep/vmprep/hostagent/internal/attach/version"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Verdict is how one of the guest's packages stands to the host's.
type Verdict string

// The verdicts.
const (
	Same     Verdict = "same"
	Older    Verdict = "older"
	Newer    Verdict = "newer"
	Missing  Verdict = "missing"  // The agent, which every guest should have.
	Optional Verdict = "optional" // A payload that the guest has never had.
	Obsolete Verdict = "obsolete" // Another hypervisor's tool.
	Kept     Verdict = "kept"     // One that the config leaves installed.
	Unknown  Verdict = "unknown"  // Only a running Windows guest could tell.
	// Unsupported is the agent, in a guest whose init system could not start it.
	Unsupported Verdict = "unsupported"
)

// A Row compares one host-dependent package.
type Row struct {
	Package string  `json:"package"`
	Guest   string  `json:"guest,omitempty"`
	Host    string  `json:"host,omitempty"`
	Verdict Verdict `json:"verdict"`
	// Note says why a package that is no tool has the tools' verdict.
	Note string `json:"note,omitempty"`

	file string // The host's payload, by its path on the disc.
}

const windows = "windows"

// A guest is what is known of the system in a VM.
type guest struct {
	system    protocol.System
	inventory protocol.Inventory
	// tools identifies the disc that it was last offered.
	tools protocol.Digest
}

// compare has a row for the agent, each payload that suits the guest, and each
// tool of another hypervisor. Nothing else is the host's business.
func compare(g guest, host tools) []Row {
	agent := g.row(protocol.Package{Name: protocol.AgentPackage, Version: host.agent, Format: protocol.FormatFiles}, Missing)
	if g.system.OS == windows && g.inventory.OS == "" {
		agent.Verdict = Unknown
	}
	if g.system.UnknownInit && agent.Verdict == Missing {
		agent.Verdict = Unsupported
	}
	rows := []Row{agent}
	for _, p := range latest(host.payloads, g.system) {
		row := g.row(p.Package, Optional)
		if p.Format == protocol.FormatFiles {
			// Its version is not known here, so the disc as a whole stands for it.
			if row.Verdict = Unknown; g.tools == host.digest {
				row.Verdict = Same
			}
		}
		row.file = p.File
		rows = append(rows, row)
	}
	for _, p := range g.inventory.Packages {
		if p.Family != "" {
			rows = append(rows, Row{Package: p.Name, Guest: p.Version, Verdict: standing(p.Family, g.system, host.removes), Note: p.Note()})
		}
	}
	return rows
}

// row compares the host's package with the guest's latest of that name.
func (g guest) row(host protocol.Package, ifAbsent Verdict) Row {
	have := slices.DeleteFunc(slices.Clone(g.inventory.Packages), func(p protocol.Package) bool {
		return p.Name != host.Name || p.Format != host.Format || p.Family != ""
	})
	if len(have) == 0 {
		return Row{Package: host.Name, Host: host.Version, Verdict: ifAbsent}
	}
	best := slices.MaxFunc(have, byVersion)
	return Row{Package: host.Name, Guest: best.Version, Host: host.Version, Verdict: [...]Verdict{Older, Same, Newer}[1+byVersion(best, host)]}
}

func byVersion(a, b protocol.Package) int { return version.Compare(a.Format, a.Version, b.Version) }

// latest returns the payloads that suit a system, one of each name.
func latest(all []payload.Payload, system protocol.System) []payload.Payload {
	suited := slices.DeleteFunc(slices.Clone(all), func(p payload.Payload) bool { return !p.Suits(system) })
	slices.SortStableFunc(suited, func(a, b payload.Payload) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.Format, b.Format), byVersion(b.Package, a.Package))
	})
	return slices.CompactFunc(suited, func(a, b payload.Payload) bool { return a.Name == b.Name && a.Format == b.Format })
}

func standing(family string, system protocol.System, removes catalogue.Catalogue) Verdict {
	if system.OS == windows {
		removes.Linux = nil
	} else {
		removes.Windows = nil
	}
	if slices.Contains(removes.Names(), family) {
		return Obsolete
	}
	return Kept
}

// warningsOf explains the verdicts that pass though something is lacking.
func warningsOf(rows []Row) []fault.Error {
	if named(rows, Unsupported) == "" {
		return nil
	}
	return []fault.Error{*fault.New(NoService, "the guest goes without the service, because its init system is not systemd, OpenRC or SysV init").
		Then("for the host to reach it, copy vmprep-guest to /usr/local/sbin and have its init system run `vmprep-guest service run`")}
}

// wanting returns the verdicts that a mode does not let stand.
func wanting(mode Mode) []Verdict {
	verdicts := []Verdict{Older, Missing, Obsolete, Unknown}
	if mode == Full {
		return append(verdicts, Optional)
	}
	return verdicts
}

// named lists the packages that have any of some verdicts.
func named(rows []Row, verdicts ...Verdict) string {
	var names []string
	for _, row := range rows {
		if slices.Contains(verdicts, row.Verdict) {
			names = append(names, row.Package)
		}
	}
	return strings.Join(names, ", ")
}

// decide says whether the guest has to be updated, or why it cannot attach.
func decide(rows []Row, mode Mode) (update bool, err error) {
	const never = "vmprep never downgrades: bring this host's agent and payloads up to date, or attach with -F"
	newer, older, differing := named(rows, Newer), named(rows, Older), named(rows, wanting(mode)...)
	switch {
	case newer != "" && older != "":
		return false, fault.New(GuestMixed, "the guest is newer than this host in %s, and older in %s", newer, older).Then(never)
	case newer != "":
		return false, fault.New(GuestNewer, "the guest is newer than this host in %s", newer).Then(never)
	case differing != "" && !mode.updates():
		return false, fault.New(Mismatch, "the guest differs from this host in %s", differing).
			Then("update it with -u, or attach it as it is with -F")
	}
	return differing != "", nil
}

// ordersFor returns what to install. The guest finds for itself what to remove.
func ordersFor(rows []Row, mode Mode) protocol.Orders {
	var orders protocol.Orders
	for _, row := range rows {
		switch {
		case !slices.Contains(wanting(mode), row.Verdict), row.Verdict == Obsolete:
		case row.file == "":
			orders.Agent = true
		default:
			orders.Payloads = append(orders.Payloads, row.file)
		}
	}
	return orders
}

// checkUpdated goes by the guest's new inventory, not by its word that all went well.
func checkUpdated(rows []Row, mode Mode) error {
	if left := named(rows, append(wanting(mode), Newer)...); left != "" {
		return fault.New(Incomplete, "after the update, the guest would still differ from this host in %s", left).
			Then("nothing was changed; see whether the guest holds that package at its version, or attach with -F")
	}
	return nil
}
