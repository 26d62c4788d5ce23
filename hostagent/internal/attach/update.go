package attach

import (
	"context"
	"os"
	"slices"

	"github.com/vmprep/vmprep/hostagent/internal/attach/image"
	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// update changes the guest on overlays, and then commits them.
func (a *arrival) update(ctx context.Context, packages bool) error {
	rules := a.Rules(a.def.Name)
	target := platform.Target{Version: a.raiseTo(), Vsock: rules.Vsock}
	needs, err := a.rehearse(ctx, target)
	if err != nil {
		return err
	}
	j := journal{Version: journalVersion, By: a.by, Platform: target.Version, Vsock: target.Vsock}
	if orders := a.orders(); packages || orders.BootSafety {
		if j.Changes, err = a.changeGuest(ctx, orders, needs); err != nil {
			return err
		}
		j.Overlays = a.overlays
	}
	a.stopScratch()
	if j.Definition, err = a.Hypervisor.WithRecord(a.def.Text, a.def.Record); err != nil {
		return err
	}
	if err := a.commit(ctx, j); err != nil {
		return err
	}
	a.report.Outcome, a.report.Changes = Updated, j.Changes
	a.report.PlatformVersion = max(target.Version, a.report.PlatformVersion)
	return nil
}

func (a *arrival) orders() protocol.Orders {
	orders := ordersFor(a.report.Packages, a.req.Mode)
	orders.BootSafety, orders.NICs = a.raiseTo() >= platform.Virtio, a.def.NICs
	for _, nic := range a.def.NICs {
		if nic.Driver != "" {
			orders.NICDrivers = append(orders.NICDrivers, nic.Driver)
		}
	}
	for _, disk := range a.def.Disks {
		orders.Drivers = append(orders.Drivers, disk.Driver)
	}
	return orders
}

// changeGuest returns once the overlays hold a guest that matches the host.
func (a *arrival) changeGuest(ctx context.Context, orders protocol.Orders, needs []protocol.Driver) ([]string, error) {
	if err := a.checkUnshared(ctx); err != nil {
		return nil, err
	}
	if a.scratch == nil {
		// The inventory gave the verdicts, and the disks have the last word.
		g, err := a.inspect(ctx)
		if err != nil {
			return nil, err
		}
		a.report.Packages = compare(g, a.tools)
		a.report.Warnings = warningsOf(a.report.Packages)
		if _, err := decide(a.report.Packages, a.req.Mode); err != nil {
			return nil, err
		}
		orders = a.orders()
	}
	g, receipt, err := a.do(ctx, protocol.TaskApply, orders)
	if err != nil {
		return nil, unchanged(err)
	}
	if err := checkUpdated(compare(g, a.tools), a.req.Mode); err != nil {
		return nil, err
	}
	if short := platform.CheckProof(needs, receipt.Boot); orders.BootSafety && short != nil {
		return nil, short.Then("nothing was changed; attach with --platform %d, and mend that in the guest", platform.Agent)
	}
	a.report.Warnings = append(a.report.Warnings, receipt.Warnings...)
	a.def.Record.Tools = a.tools.digest
	a.def.Record = a.def.Record.WithWarnings(a.report.Warnings)
	return receipt.Changes, a.scratch.Close()
}

// unchanged corrects advice that was written for a running guest.
func unchanged(err error) error {
	f := fault.From(err)
	if f.Next == "" {
		return f.Then("the VM's disks are unchanged")
	}
	return f.Then("%s (the VM's disks are unchanged)", f.Next)
}

// rehearse finds a definition that the hypervisor would refuse, while the disks
// are still untouched.
func (a *arrival) rehearse(ctx context.Context, target platform.Target) ([]protocol.Driver, error) {
	if err := a.makeDir(); err != nil {
		return nil, err
	}
	return a.Hypervisor.Rehearse(ctx, a.def.Text, rehearsalPrefix+a.id, target)
}

// checkUnshared refuses to write to an image that another VM is built on, even
// a stopped one.
func (a *arrival) checkUnshared(ctx context.Context) error {
	others, err := a.Hypervisor.Definitions(ctx)
	if err != nil {
		return err
	}
	for _, other := range others {
		if other.Name == scratchPrefix+a.id {
			continue
		}
		var theirs []vm.Layer
		for _, disk := range other.Disks {
			theirs = append(theirs, image.Layers(ctx, disk)...)
		}
		for _, disk := range a.def.Disks {
			if len(disk.Chain) > 0 && among(theirs, disk.Chain[0].Path) {
				return fault.New(image.InUse, "the disk %s, %s, is also a disk of the VM %s", disk.Target, disk.Chain[0].Path, other.Name).
					Then("give this VM a copy of its own")
			}
		}
	}
	return nil
}

func among(layers []vm.Layer, path string) bool {
	file, _ := os.Stat(path)
	return slices.ContainsFunc(layers, func(layer vm.Layer) bool {
		other, _ := os.Stat(layer.Path)
		return os.SameFile(file, other)
	})
}
