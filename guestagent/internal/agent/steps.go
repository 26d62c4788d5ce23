package agent

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// bootSafePlatform is the first platform that changes what a guest boots from.
const bootSafePlatform = 3

// steps is the whole of each task.
func (r *run) steps() []Step {
	if r.job.Task == protocol.TaskUpdate {
		return []Step{
			{Name: "stage", Run: r.stage, Always: true},
			{Name: "payloads", Run: r.updatePayloads},
			{Name: "upgrade-agent", Run: r.upgradeAgent},
			{Name: "report", Run: r.reportUpdate, Always: true},
		}
	}
	return slices.Concat(
		[]Step{
			{Name: "stage", Run: r.stage, Always: true},
			{Name: "lock", Run: r.lock, Always: true},
			{Name: "plan", Run: r.plan},
			// Before any removal, so that the service can resume after a power cut.
			{Name: "install-service", Run: r.installService},
		},
		r.sys.BeforeRemoval,
		[]Step{{Name: "remove", Run: r.sys.Tools.Remove}},
		only(len(r.payloadFiles()) > 0, Step{Name: "payloads", Run: r.sys.Payloads.Install}),
		r.sys.AfterPayloads,
		only(r.job.Plan.Platform < bootSafePlatform && r.sys.MendSettings != nil, Step{Name: "mend-settings", Run: r.sys.MendSettings}),
		only(r.job.Plan.Platform >= bootSafePlatform, Step{Name: "boot-safety", Run: r.bootSafety, Always: true}),
		[]Step{
			{Name: "warn", Run: r.warn, Always: true},
			{Name: "report", Run: r.report, Always: true},
			{Name: "unlock", Run: r.unlock, Always: true},
			{Name: "eject", Run: r.eject, Always: true},
			{Name: "power-off", Run: r.powerOff, Always: true},
		},
	)
}

func only(needed bool, s Step) []Step {
	if !needed {
		return nil
	}
	return []Step{s}
}

func (r *run) payloadFiles() []protocol.File {
	return slices.DeleteFunc(slices.Clone(r.disc.manifest.Files), func(f protocol.File) bool {
		return !protocol.PayloadFor(f.Path, runtime.GOOS, runtime.GOARCH) || !r.sys.Payloads.Wants(f.Path)
	})
}

// stage copies what this system needs from the disc.
func (r *run) stage(ctx context.Context, job *Job) error {
	volume, err := r.disc.drive.Open()
	if err != nil {
		return discRemoved(err)
	}
	defer volume.Close()
	dir := r.disc.dir(r.sys)
	clearStage(r.sys, dir)
	if r.agent, err = r.disc.stageAgent(ctx, r.sys, volume); err != nil {
		return err
	}
	for _, f := range r.payloadFiles() {
		path, err := stage.Copy(ctx, volume, f, dir)
		if err != nil {
			return err
		}
		job.Payloads = append(job.Payloads, path)
	}
	all := r.catalogue
	for _, f := range r.disc.manifest.Files {
		if !IsCatalogue(f.Path) {
			continue
		}
		more, err := stageCatalogue(ctx, volume, f, dir)
		if err != nil {
			return err
		}
		all = all.Merge(more)
	}
	r.catalogue, job.Catalogue = all, all.Select(job.Plan.Keep, job.Plan.Remove)
	return all.CheckNames(job.Plan.Keep, job.Plan.Remove)
}

func stageCatalogue(ctx context.Context, volume Volume, f protocol.File, dir string) (catalogue.Catalogue, error) {
	if f.Size > textfile.MaxSize {
		return catalogue.Catalogue{}, fault.New(protocol.BadDisc, "%s is over the limit of %d KiB", f.Path, textfile.MaxSize>>10).
			Then("build the disc without it")
	}
	path, err := stage.Copy(ctx, volume, f, dir)
	if err != nil {
		return catalogue.Catalogue{}, err
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return catalogue.Catalogue{}, err
	}
	return catalogue.Parse(f.Path, data)
}

// updatePayloads opens the journal first. No step before it has, and a power
// cut in the package manager must be cleared up after.
func (r *run) updatePayloads(ctx context.Context, job *Job) error {
	if err := r.save(running); err != nil {
		return err
	}
	return r.sys.Payloads.Install(ctx, job)
}

func (r *run) plan(ctx context.Context, job *Job) error {
	removing, err := r.sys.Tools.Plan(ctx, job)
	r.journal.Planned, job.Planned = removing, removing
	if err != nil || r.ui == nil {
		return err
	}
	job.Progress("waiting for an answer in the guest")
	yes, err := r.ui.Confirm(ctx, removing)
	if err == nil && !yes {
		return ErrCancelled
	}
	return err
}

// installService cannot fail a prep: a guest with an unknown init system can
// do without the service, and the receipt says so.
func (r *run) installService(ctx context.Context, job *Job) error {
	replaced, err := install(ctx, r.sys, r.agent, r.disc.manifest.Agent)
	r.journal.Resident = err == nil
	switch {
	case fault.Is(err, stage.NoRoom):
		return err
	case err != nil:
		job.Progress("going on without the service: " + err.Error())
	case replaced:
		r.installed = r.disc.manifest.Agent
		job.Changed(fmt.Sprintf("installed %s %s", protocol.AgentPackage, r.disc.manifest.Agent))
	}
	return nil
}

func (r *run) bootSafety(ctx context.Context, job *Job) error {
	proof := protocol.BootProof{Reason: "this agent cannot check how the guest boots"}
	if r.sys.BootSafety != nil {
		proof = r.sys.BootSafety(ctx, job)
	}
	r.journal.Boot = &proof
	return context.Cause(ctx)
}

func (r *run) warn(ctx context.Context, _ *Job) error { return r.warnOf(ctx, "shut down") }

func (r *run) warnOf(ctx context.Context, action string) error {
	seconds := r.job.Plan.WarnSeconds
	when := fmt.Sprintf("in %d seconds", seconds)
	switch {
	case seconds <= 0:
		when = "now"
	case seconds == 1:
		when = "in 1 second"
	}
	text := fmt.Sprintf("vmprep: this machine will %s %s for maintenance. Save your work.", action, when)
	if others := r.sys.Power.Warn(ctx, text); !others || seconds <= 0 {
		return nil
	}
	r.progress(fmt.Sprintf("told logged-in users that the guest will %s %s", action, when))
	return sleep(ctx, time.Duration(seconds)*time.Second)
}

func (r *run) powerOff(ctx context.Context, job *Job) error {
	if err := r.finish(finished); err != nil {
		return err
	}
	if !r.stayUp {
		return shutdownFailed(r.sys.Power.Off(ctx))
	}
	job.Progress("the host called the prep off, so the guest stays up")
	if r.sys.StayingUp != nil {
		r.sys.StayingUp(ctx, job)
	}
	return nil
}

func shutdownFailed(err error) error {
	if err == nil {
		return nil
	}
	return fault.New(ShutdownFailed, "shut the guest down: %w", err).WithOutput(fault.From(err).Output).
		Then("find out what blocks the shutdown, and start again")
}
