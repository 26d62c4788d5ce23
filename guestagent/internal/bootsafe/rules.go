//go:build linux

package bootsafe

import (
	"context"
	"errors"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A scope says which moves need a rule.
type scope int

const (
	// anyPlatform is for what broke when the guest left its old hypervisor.
	anyPlatform scope = iota
	// virtioOnly is for what would break when its disks and cards become virtio.
	virtioOnly
)

// rules run in order, and each sees the edits of those before it. A rule reports
// with [plan.block] and [plan.warn]; an error that it returns is one more blocker.
var rules = []struct {
	scope scope
	run   func(*plan, context.Context) error
}{
	{anyPlatform, (*plan).spareSharedFolders},
	{anyPlatform, (*plan).readMenus},
	{virtioOnly, (*plan).findKernels},
	{virtioOnly, (*plan).checkMenus},
	{anyPlatform, (*plan).nameDisksByUUID},
	{virtioOnly, (*plan).checkMenuArguments},
	{anyPlatform, (*plan).mendInstallDevices},
	{anyPlatform, (*plan).mendLVMDevices},
	{virtioOnly, (*plan).mendLVMFilters},
	{virtioOnly, (*plan).checkUdevRules},
	{virtioOnly, (*plan).checkHazards},
	{anyPlatform, (*plan).keepCloudIdentity},
	{anyPlatform, (*plan).nameNICs},
	{virtioOnly, (*plan).checkDrivers},
	{virtioOnly, (*plan).planRebuilds},
	{virtioOnly, (*plan).checkSpace},
}

// A plan is what the rules have found and staged so far.
type plan struct {
	Guest
	sys system
	// virtio means that the next boot is on virtio disks and cards.
	virtio bool

	blockers, warnings []fault.Error

	menus   []menu
	kernels []kernel
	// bare means that some kernel can be started with no initramfs.
	bare     bool
	rebuilds []kernel
	// ready holds once the plan is applied. shortfalls say why it is not all.
	ready      []protocol.Driver
	shortfalls []fault.Error
}

func (g Guest) plan(ctx context.Context, sys system, virtio bool) *plan {
	p := &plan{Guest: g, sys: sys, virtio: virtio}
	for _, rule := range rules {
		if virtio || rule.scope == anyPlatform {
			p.block(rule.run(p, ctx))
		}
	}
	return p
}

// block and warn add a finding, unless err is nil or has been found already.
func (p *plan) block(err error) { p.blockers = withFinding(p.blockers, err) }
func (p *plan) warn(err error)  { p.warnings = withFinding(p.warnings, err) }

func withFinding(findings []fault.Error, err error) []fault.Error {
	if err == nil {
		return findings
	}
	f := explain(err)
	if slices.ContainsFunc(findings, func(o fault.Error) bool { return o.Cause == f.Cause }) {
		return findings
	}
	return append(findings, *f)
}

// explain gives a code and a next step to an error from the guest's files.
func explain(err error) *fault.Error {
	switch f := fault.From(err); {
	case errors.Is(err, rootfs.ErrImmutable):
		return fault.New(notWritten, "%w", err).Then("lift that with `chattr -ia` in the guest, and run the prep again")
	case errors.Is(err, rootfs.ErrReadOnly):
		return fault.New(notWritten, "%w", err).Then("mount it writable, and run the prep again")
	case errors.Is(err, rootfs.ErrSigned):
		return fault.New(notWritten, "%w", err).Then("make the change and sign the file yourself, and run the prep again")
	case f.Code == fault.Internal:
		return fault.New(unreadable, "check how the guest boots: %w", err).Then("repair it, and run the prep again")
	default:
		return f
	}
}

// each calls use with every file that matches a pattern. A file that cannot be
// read, or for which use fails, is a blocker and does not hide the others.
func (p *plan) each(patterns []string, use func(name, text string) error) {
	for _, name := range p.sys.Glob(patterns...) {
		data, err := p.sys.Read(name)
		if err == nil {
			err = use(name, string(data))
		}
		p.block(err)
	}
}
