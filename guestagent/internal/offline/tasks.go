//go:build linux

package offline

import (
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/guestagent/internal/linux"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/guestagent/internal/linux/service"
	"github.com/vmprep/vmprep/guestagent/internal/offline/kernelage"
	"github.com/vmprep/vmprep/guestagent/internal/offline/selinux"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// A guest is the system on the disks, and what an inspection found out.
type guest struct {
	report func(protocol.Step)

	storage   storage
	system    protocol.System
	sys       *agent.System     // Nil until the guest is mounted. Use it only inside.
	labeller  *selinux.Labeller // Nil for a guest without SELinux.
	manifest  protocol.Manifest
	catalogue catalogue.Catalogue
	payloads  []string // All that suit the guest.
}

func (g *guest) perform(ctx context.Context, offer protocol.Offer, receipt *protocol.Receipt) error {
	switch {
	case offer.Orders == nil:
	case offer.Task == protocol.TaskInspect && g.sys == nil:
		return g.inspect(ctx, offer, receipt)
	case offer.Task == protocol.TaskApply && g.sys != nil:
		if err := inside(guestDir, func() error { return g.apply(ctx, *offer.Orders, receipt) }); err != nil {
			return err
		}
		g.report(protocol.Step{Name: "unmount"})
		return stage.Unwritable(settle(guestDir))
	}
	return fmt.Errorf("the task %q is unknown, or out of turn", offer.Task)
}

func (g *guest) inspect(ctx context.Context, offer protocol.Offer, receipt *protocol.Receipt) (err error) {
	if g.storage, err = survey(offer.Orders.Disks); err != nil {
		return err
	}
	root, err := g.storage.findRoot()
	if errors.Is(err, errWindows) {
		receipt.System = &protocol.System{OS: "windows"}
		return nil
	}
	if err != nil {
		return err
	}
	g.report(protocol.Step{Name: "mount", Detail: fmt.Sprintf("the root is %s, on %s", root, root.Kind)})
	if err := g.storage.mountGuest(root); err != nil {
		return err
	}
	return inside(guestDir, func() error {
		if err := checkKernelAge(); err != nil {
			return err
		}
		g.sys, g.labeller = linux.System(), selinux.Watch()
		g.system = protocol.System{OS: "linux", Arch: architecture(), UnknownInit: !service.Service{Root: "/"}.KnowsInit()}
		for _, format := range []protocol.Format{protocol.FormatDeb, protocol.FormatRPM} {
			if g.sys.Payloads.Wants("any." + string(format)) {
				g.system.Formats = append(g.system.Formats, format)
			}
		}
		if err := g.readDisc(offer.Disc); err != nil {
			return err
		}
		return g.takeInventory(ctx, receipt)
	})
}

func checkKernelAge() error {
	version, old := kernelage.TooOld(rootfs.At("/"))
	if !old {
		return nil
	}
	return fault.New(oldKernel, "%s starts Linux %s, and the agent needs %s or later", linux.System().Name(), version, kernelage.Oldest).
		Then("attach it as it is with -F, and remove the old hypervisor's tools in the guest; or make a later kernel its default")
}

var architectures = map[elf.Machine]string{elf.EM_X86_64: "amd64", elf.EM_386: "386", elf.EM_AARCH64: "arm64"}

// architecture is that of the guest's programs, which its kernel need not share.
func architecture() string {
	shell, err := elf.Open("/bin/sh")
	if err != nil {
		return ""
	}
	defer shell.Close()
	return architectures[shell.Machine]
}

func (g *guest) readDisc(want protocol.Digest) error {
	manifest, digest, err := stage.Manifest(os.DirFS(discDir))
	if err != nil {
		return err
	}
	if digest != want {
		return fault.New(protocol.BadDisc, "the scratch VM has another disc than the host offered").Then("try again")
	}
	g.manifest, g.catalogue = manifest, catalogue.Default()
	for _, f := range manifest.Files {
		file := path.Join(discDir, f.Path)
		if protocol.PayloadFor(f.Path, g.system.OS, g.system.Arch) && g.sys.Payloads.Wants(f.Path) {
			g.payloads = append(g.payloads, file)
		}
		if !agent.IsCatalogue(f.Path) {
			continue
		}
		text, err := textfile.Read(file)
		if err != nil {
			return err
		}
		more, err := catalogue.Parse(f.Path, []byte(text))
		if err != nil {
			return err
		}
		g.catalogue = g.catalogue.Merge(more)
	}
	return nil
}

func (g *guest) takeInventory(ctx context.Context, receipt *protocol.Receipt) error {
	inventory, err := agent.Scan(ctx, g.sys, g.catalogue)
	if err != nil {
		return err
	}
	payloads, err := g.sys.Payloads.Installed(ctx, &agent.Job{Payloads: g.payloads})
	inventory.Packages = append(inventory.Packages, payloads...)
	receipt.Inventory, receipt.System = inventory, &g.system
	return err
}

func (g *guest) apply(ctx context.Context, orders protocol.Orders, receipt *protocol.Receipt) error {
	var step string
	plan := g.manifest.Plan
	job := &agent.Job{Task: protocol.TaskApply, Plan: plan, Catalogue: g.catalogue.Select(plan.Keep, plan.Remove)}
	job.Progress = func(detail string) { g.report(protocol.Step{Name: step, Detail: detail}) }
	job.Changed = func(phrase string) { receipt.Changes = append(receipt.Changes, phrase) }
	job.Warn = func(w *fault.Error) {
		receipt.Warnings = append(receipt.Warnings, *w)
		job.Progress("warning: " + w.Explain())
	}
	for _, file := range orders.Payloads {
		job.Payloads = append(job.Payloads, path.Join(discDir, file))
	}
	if g.labeller != nil {
		g.labeller.Remember()
	}
	for _, s := range g.steps(orders, receipt) {
		step = s.Name
		if err := s.Run(ctx, job); err != nil {
			return err
		}
	}
	if err := g.takeInventory(ctx, receipt); err != nil {
		return err
	}
	endPrograms()
	if g.labeller == nil {
		return nil
	}
	step = "label"
	job.Progress("giving the new files their SELinux labels")
	return g.labeller.Finish(ctx, job)
}

// steps lists the changes to the guest, in the order that a prep makes them.
func (g *guest) steps(orders protocol.Orders, receipt *protocol.Receipt) []agent.Step {
	steps := []agent.Step{{Name: "plan", Run: func(ctx context.Context, job *agent.Job) error {
		_, err := g.sys.Tools.Plan(ctx, job)
		return err
	}}}
	if orders.Agent {
		steps = append(steps, agent.Step{Name: "install-service", Run: g.installAgent})
	}
	boot := agent.Step{Name: "mend-settings", Run: func(ctx context.Context, job *agent.Job) error {
		bootsafe.For(job, g.facts(orders)).Mend(ctx)
		return nil
	}}
	if orders.BootSafety {
		boot = agent.Step{Name: "boot-safety", Run: func(ctx context.Context, job *agent.Job) error {
			receipt.Boot = new(bootsafe.For(job, g.facts(orders)).Prepare(ctx))
			return nil
		}}
	}
	return slices.Concat(
		steps,
		g.sys.BeforeRemoval,
		[]agent.Step{{Name: "remove", Run: g.sys.Tools.Remove}, {Name: "payloads", Run: g.sys.Payloads.Install}},
		g.sys.AfterPayloads,
		[]agent.Step{boot},
	)
}

func (g *guest) installAgent(ctx context.Context, job *agent.Job) error {
	name := protocol.AgentPath(g.system.OS, g.system.Arch)
	if !slices.ContainsFunc(g.manifest.Files, func(f protocol.File) bool { return f.Path == name }) {
		return fault.New(protocol.BadDisc, "the disc has no %s", name).Then("give the host the agent for this system")
	}
	var err error
	if from := path.Join(discDir, name); g.system.UnknownInit {
		// The host asks this only for an agent that someone has set up by hand.
		err = stage.Unwritable(stage.Install(g.sys.Service.Program(), from))
	} else {
		err = g.sys.Service.Install(ctx, from)
	}
	if err != nil {
		return err
	}
	job.Changed(fmt.Sprintf("installed %s %s", protocol.AgentPackage, g.manifest.Agent))
	return nil
}
