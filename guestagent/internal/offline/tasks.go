//go:build linux

package offline

import (
	"context"
	"debug/elf"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/guestagent/internal/linux"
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
	sys       *agent.System // Nil until the guest is mounted. Use it only inside.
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
		g.sys = linux.System()
		g.system = protocol.System{OS: "linux", Arch: architecture()}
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
	for _, s := range g.steps(orders, receipt) {
		step = s.Name
		if err := s.Run(ctx, job); err != nil {
			return err
		}
	}
	return g.takeInventory(ctx, receipt)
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
		[]agent.Step{boot, {Name: "relabel", Run: func(_ context.Context, job *agent.Job) error { return relabel(job, len(receipt.Changes) > 0) }}},
	)
}

func (g *guest) installAgent(ctx context.Context, job *agent.Job) error {
	name := protocol.AgentPath(g.system.OS, g.system.Arch)
	if !slices.ContainsFunc(g.manifest.Files, func(f protocol.File) bool { return f.Path == name }) {
		return fault.New(protocol.BadDisc, "the disc has no %s", name).Then("give the host the agent for this system")
	}
	if err := g.sys.Service.Install(ctx, path.Join(discDir, name)); err != nil {
		return err
	}
	job.Changed(fmt.Sprintf("installed %s %s", protocol.AgentPackage, g.manifest.Agent))
	return nil
}

var selinuxOn = regexp.MustCompile(`(?m)^\s*SELINUX\s*=\s*"?(enforcing|permissive)`)

// relabel makes up for the scratch VM's having no SELinux policy: the files
// that it wrote have no labels, and an enforcing guest could not read them.
func relabel(job *agent.Job, changed bool) error {
	config, err := textfile.Read("/etc/selinux/config")
	if !changed || errors.Is(err, fs.ErrNotExist) || err == nil && !selinuxOn.MatchString(config) {
		return nil
	}
	job.Changed("asked SELinux to relabel at the next boot, which then restarts once")
	return stage.Unwritable(os.WriteFile("/.autorelabel", nil, 0o644))
}
