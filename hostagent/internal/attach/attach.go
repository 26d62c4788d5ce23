// Package attach takes in a VM that arrives as a definition and its disks, and
// lets one go. It compares the guest's host-dependent packages with this
// host's, and can update them while the guest is stopped.
//
// The host never mounts a guest's filesystem. A scratch VM does, on overlays,
// and the overlays reach the disks only after all has gone well. From that
// moment a journal sees to it that the work is finished, by this agent or the next.
package attach

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/attach/image"
	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/prep"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Mode says what to do about a guest that differs from the host.
type Mode string

// The modes.
const (
	Check Mode = ""       // Refuse it.
	Min   Mode = "update" // Update what it has.
	Full  Mode = "full"   // Also install what it lacks.
	Force Mode = "force"  // Do not look.
)

func (m Mode) updates() bool { return m == Min || m == Full }

// A Request asks for an attach.
type Request struct {
	Definition string `json:"definition,omitempty"`
	Mode       Mode   `json:"mode,omitempty"`
	// Platform is the version to raise the hardware to; 0 leaves it.
	Platform int  `json:"platform,omitempty"`
	DryRun   bool `json:"dry_run,omitempty"`
}

func (r Request) check() error {
	switch {
	case !slices.Contains([]Mode{Check, Min, Full, Force}, r.Mode):
		return fault.New(fault.InvalidInput, "there is no mode %q", r.Mode).Then("choose %s, %s or %s, or leave it out", Min, Full, Force)
	case r.Platform == 0:
		return nil
	case !r.Mode.updates():
		return fault.New(fault.InvalidInput, "raising the platform is part of an update").Then("add -u or -U")
	}
	return platform.CheckTarget(r.Platform)
}

// An Outcome is how an attach ended.
type Outcome string

// The outcomes. A dry run reports the one that it foresees.
const (
	Attached Outcome = "attached"
	Updated  Outcome = "updated"
	Queued   Outcome = "queued" // Attached, with a prep due at its first start.
	Refused  Outcome = "refused"
)

// A Report is what an attach found and did.
type Report struct {
	Name    string  `json:"name"`
	UUID    vm.ID   `json:"uuid"`
	Outcome Outcome `json:"outcome"`
	DryRun  bool    `json:"dry_run,omitempty"`
	OS      string  `json:"os,omitempty"`
	// Source is "inventory" or "disks": where the guest's versions came from.
	Source string `json:"source,omitempty"`
	// Packages is the comparison before any update.
	Packages        []Row         `json:"packages"`
	Changes         []string      `json:"changes,omitempty"`
	PlatformVersion int           `json:"platform_version"`
	Notes           []string      `json:"notes,omitempty"`
	Warnings        []fault.Error `json:"warnings,omitempty"`
	// Error is why the outcome is [Refused].
	Error *fault.Error `json:"error,omitempty"`
}

// An arrival is one attach in progress.
type arrival struct {
	*work
	req    Request
	report *Report
}

// Attach does what req asks, on behalf of by. Until the commit begins, the end
// of ctx calls it off.
func (s *Service) Attach(ctx context.Context, by string, req Request, progress func(string)) Report {
	report := Report{DryRun: req.DryRun, Packages: []Row{}}
	if err := s.attach(ctx, by, req, progress, &report); err != nil {
		report.Outcome, report.Error = Refused, fault.From(err)
	}
	return report
}

func (s *Service) attach(ctx context.Context, by string, req Request, progress func(string), report *Report) error {
	if err := req.check(); err != nil {
		return err
	}
	def, err := s.Hypervisor.ReadDefinition(ctx, req.Definition)
	if err != nil {
		return err
	}
	report.Name, report.UUID, report.PlatformVersion = def.Name, def.ID, def.Record.PlatformVersion
	def.Record.Job = record.Job{} // It was another host's.
	w, err := s.begin(def, by, progress)
	if err != nil {
		return err
	}
	defer w.end()
	finished, err := w.finishEarlier(ctx)
	if err != nil {
		return err
	}
	if finished != "" {
		def, err = s.resident(ctx, finished)
		report.UUID, report.PlatformVersion = finished, def.Record.PlatformVersion
		report.Outcome, report.DryRun = Updated, false
		report.Notes = []string{"finished an earlier update of this VM, which had been interrupted"}
		return err
	}
	return (&arrival{w, req, report}).run(ctx)
}

func (a *arrival) run(ctx context.Context) error {
	if err := a.checkWelcome(ctx); err != nil {
		return err
	}
	if a.req.Mode == Force {
		a.note("its packages were not checked")
		return a.define(ctx, Attached)
	}
	if err := platform.CheckRunnable(a.def.Record.PlatformVersion); err != nil {
		return err
	}
	guest, err := a.lookAtGuest(ctx)
	if err != nil {
		return err
	}
	a.report.OS, a.report.Packages = guest.inventory.OS, compare(guest, a.tools)
	a.report.Warnings = warningsOf(a.report.Packages)
	for _, unread := range guest.inventory.Unread {
		a.note("old tools may have been missed, because this was not read: %s", unread)
	}
	needed, err := decide(a.report.Packages, a.req.Mode)
	// Only a look at the guest's settings shows whether they have these names yet.
	needed = needed || a.req.Mode.updates() && guest.system.OS != windows && len(a.Rules(a.def.Name).Plan.NICNames) > 0
	switch {
	case err != nil:
		return err
	case !needed && a.raiseTo() == 0:
		return a.define(ctx, Attached)
	case guest.system.OS == windows:
		return a.queuePrep(ctx)
	case a.req.DryRun:
		a.report.Outcome, a.report.PlatformVersion = Updated, max(a.raiseTo(), a.report.PlatformVersion)
		return nil
	}
	return a.update(ctx, needed)
}

// raiseTo returns the platform to raise the VM to, or 0. None is ever lowered.
func (a *arrival) raiseTo() int {
	if a.req.Platform <= a.def.Record.PlatformVersion {
		return 0
	}
	return a.req.Platform
}

func (a *arrival) note(format string, args ...any) {
	a.report.Notes = append(a.report.Notes, fmt.Sprintf(format, args...))
}

// checkWelcome refuses a VM that is already here, or whose disks are busy.
func (a *arrival) checkWelcome(ctx context.Context) error {
	here, err := a.namesake(ctx)
	switch {
	case err != nil && !fault.Is(err, vm.NotFound):
		return err
	case here.Saved:
		return savedState(here)
	}
	for _, disk := range a.def.Disks {
		if err := image.CheckIdle(disk); err != nil {
			return err
		}
	}
	// A dry run may be of what `detach -n` has just written.
	if here.ID == "" || a.req.DryRun && here.ID == a.def.ID && !here.Running {
		return nil
	}
	return fault.New(Exists, "this host already has the VM %s, with the UUID %s", here.Name, here.ID).
		Then("to update it offline, detach it first; to have both, give the file another name and UUID")
}

// namesake finds the VM that has the arrival's UUID, or else its name.
func (a *arrival) namesake(ctx context.Context) (vm.Presence, error) {
	here, err := a.Hypervisor.Presence(ctx, a.def.ID)
	if !fault.Is(err, vm.NotFound) {
		return here, err
	}
	id, err := a.Hypervisor.Lookup(ctx, a.def.Name)
	if err != nil {
		return vm.Presence{}, err
	}
	return a.Hypervisor.Presence(ctx, id)
}

func savedState(p vm.Presence) error {
	return fault.New(SavedState, "%s has saved memory state, which goes with its disks as they are", p.Name).
		Then("start it and shut it down, or drop the state with `virsh managedsave-remove`")
}

func (a *arrival) lookAtGuest(ctx context.Context) (guest, error) {
	if err := a.loadTools(ctx); err != nil {
		return guest{}, err
	}
	g, source, err := a.look(ctx)
	if seal := a.def.Record.Seal; a.req.DryRun && seal != nil && a.stamps == nil {
		a.note("its disks are not on this host yet, so the file's inventory was taken on trust")
		g, source, err = a.recorded(), fromInventory, nil
	}
	if a.report.Source = source; g.system.OS == windows {
		a.note("a Windows guest's disks are not read: its versions are those of its last prep or update, if it has had one")
	}
	return g, err
}

// define attaches a VM whose disks stay as they are.
func (a *arrival) define(ctx context.Context, outcome Outcome) error {
	if a.report.Outcome = outcome; a.req.DryRun {
		return nil
	}
	a.stopScratch() // It holds the disks.
	if err := a.Hypervisor.Define(ctx, a.def.Text, a.def.Record); err != nil {
		return err
	}
	a.log(a.def.ID, append([]string{a.by + " attached the VM"}, a.report.Notes...)...)
	return nil
}

// queuePrep leaves the work to the guest itself.
func (a *arrival) queuePrep(ctx context.Context) error {
	if !a.def.FreeDrive {
		return fault.New(prep.NoEmptyDrive, "%s is a Windows guest, whose update is a prep, and it has no empty CD drive", a.def.Name).
			Then("add one to the XML")
	}
	rules := a.Rules(a.def.Name)
	job := record.Job{
		ID: a.id, Kind: record.Prep, VM: string(a.def.ID), RequestedBy: a.by, Stage: record.Queued, Since: time.Now(), AwaitStart: true,
		Platform: max(a.raiseTo(), platform.Agent), Restart: rules.Restart, Batch: record.Batch{ID: a.id, Parallel: 1},
	}
	a.def.Record.Job = job
	a.note("Windows cannot be updated offline, so a prep to platform %d is queued for its first start", job.Platform)
	return a.define(ctx, Queued)
}
