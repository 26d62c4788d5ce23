//go:build linux

// Package bootsafe makes a Linux guest able to come back the same on other
// hardware: with its disks, its network cards' names and its identity.
//
// The work is the table of rules in rules.go. Each rule reads the guest's files,
// stages the edits that mend what it can, and reports the rest as findings. A
// blocker is a finding that rules out virtio; a warning rules out nothing. All
// the rules run before any file changes, so every finding is reported at once.
//
// Each change is complete in itself and also suits the old hardware, so a power
// cut at any point leaves a guest that boots, and a second run finishes the work.
package bootsafe

import (
	"context"
	"fmt"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// The codes of findings; docs/boot-safety.md explains them.
const (
	unreadable    fault.Code = "BOOT_UNREADABLE"
	unknownLoader fault.Code = "BOOT_LOADER_UNKNOWN"
	busName       fault.Code = "BOOT_DEVICE_NAME"
	nicName       fault.Code = "BOOT_NIC_NAME"
	noDriver      fault.Code = "BOOT_DRIVER_MISSING"
	noSpace       fault.Code = "BOOT_NO_SPACE"
	notRebuilt    fault.Code = "BOOT_REBUILD_FAILED"
	installDevice fault.Code = "BOOT_INSTALL_DEVICE"
	sharedFolder  fault.Code = "BOOT_SHARED_FOLDER"
	notWritten    fault.Code = "BOOT_WRITE_FAILED"
)

// A Guest is a Linux system, running or not.
type Guest struct {
	// Root is where its filesystems are mounted. Unless that is "/" its tools
	// run in a chroot, and need /dev, /proc and /sys mounted there.
	Root  string
	Facts Facts
	// Removed has the families of tools that the guest is losing.
	Removed catalogue.Catalogue
	// NICNames are the operator's word on which card has which name.
	NICNames []protocol.NICName
	// Progress is told of slow work as it starts, and Changed of each change
	// once it is durable.
	Progress, Changed func(phrase string)
	// Warn, if it is set, is told of each finding that is not in a proof.
	Warn func(*fault.Error)
}

// For returns the guest at this process's root, as a job is to leave it.
func For(job *agent.Job, facts Facts) Guest {
	return Guest{
		Root: "/", Facts: facts, Removed: job.Catalogue, NICNames: job.Plan.NICNames,
		Progress: job.Progress, Changed: job.Changed, Warn: job.Warn,
	}
}

// Facts describe the hardware that the guest boots on today, in its own names.
type Facts struct {
	Disks bootconf.Disks
	NICs  []NIC
	// Cmdline is the running kernel's, and empty for a guest that is stopped.
	Cmdline string
	// Modules are the kernel modules in use, with underscores.
	Modules []string
}

// running reports whether the facts come from the guest's own kernel.
func (f Facts) running() bool { return f.Cmdline != "" }

// Mend readies the guest for its next boot on the disks and cards that it has
// now. Nothing can be ruled out there, so every finding is a warning.
func (g Guest) Mend(ctx context.Context) { g.mend(ctx, newSystem(g.Root)) }

func (g Guest) mend(ctx context.Context, sys system) {
	p := g.plan(ctx, sys, false)
	p.block(p.apply(ctx))
	g.warnOf(append(p.blockers, p.warnings...))
}

// Prepare makes the guest ready for platform 3. If anything blocks that, it
// changes only what [Guest.Mend] would.
func (g Guest) Prepare(ctx context.Context) protocol.BootProof {
	return g.prepare(ctx, newSystem(g.Root))
}

func (g Guest) prepare(ctx context.Context, sys system) protocol.BootProof {
	dropEdits := sys.Savepoint()
	p := g.plan(ctx, sys, true)
	if blockers := p.blockers; len(blockers) > 0 {
		dropEdits()
		stay := g.plan(ctx, sys, false)
		stay.warn(stay.apply(ctx))
		g.warnOf(stay.warnings)
		return g.proof(nil, blockers)
	}
	g.warnOf(p.warnings)
	if p.block(p.apply(ctx)); len(p.blockers) > 0 {
		return g.proof(nil, p.blockers)
	}
	return g.proof(p.ready, p.shortfalls)
}

func (g Guest) warnOf(findings []fault.Error) {
	for i := range findings {
		if g.Warn != nil {
			g.Warn(&findings[i])
		}
	}
}

// proof also sends each blocker as progress, since a receipt has room for few.
func (g Guest) proof(ready []protocol.Driver, blockers []fault.Error) protocol.BootProof {
	var reasons []string
	for _, b := range blockers {
		reasons = append(reasons, b.Explain())
		g.Progress(b.Explain())
	}
	return protocol.BootProof{Ready: ready, Reason: strings.Join(reasons, ". "), Blockers: blockers}
}

// apply rebuilds last, because an initramfs holds copies of the edited files.
func (p *plan) apply(ctx context.Context) error {
	if err := p.sys.Commit(p.Changed); err != nil {
		return fault.New(notWritten, "%w", err).Then("check that it has room and is writable, and run the prep again")
	}
	for _, k := range p.rebuilds {
		p.Progress("rebuilding the initramfs of " + k.version)
		if err := p.rebuild(ctx, k); err != nil {
			return err
		}
		p.Changed(fmt.Sprintf("rebuilt %s for virtio, and kept the old one as *%s", k.image, oldSuffix))
	}
	return nil
}
