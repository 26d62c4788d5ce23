package attach

import (
	"context"
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/hostagent/internal/attach/image"
	"github.com/vmprep/vmprep/hostagent/internal/attach/scratch"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Where a guest's versions can come from.
const (
	fromInventory = "inventory"
	fromDisks     = "disks"
)

// look finds out what the guest has, from its record if that can be believed.
func (w *work) look(ctx context.Context) (g guest, source string, err error) {
	if w.stamps, err = image.Stamps(w.def.Disks); err != nil {
		return g, "", err
	}
	if r := w.def.Record; ofWindows(r.Inventory) || holds(r.Seal, w.stamps, w.tools) {
		return w.recorded(), fromInventory, nil
	}
	g, err = w.inspect(ctx)
	return g, fromDisks, err
}

func ofWindows(i protocol.Inventory) bool { return strings.Contains(i.OS, "Windows") }

// recorded returns the guest as its record has it.
func (w *work) recorded() guest {
	r := w.def.Record
	g := guest{inventory: r.Inventory, tools: r.Tools}
	if r.Seal != nil {
		g.system = r.Seal.System
	}
	if g.system.OS == windows || ofWindows(r.Inventory) {
		g.system = protocol.System{OS: windows, Arch: w.def.Arch}
	}
	return g
}

// holds reports whether a sealed inventory answers all that this host asks of
// the disks as they are now.
func holds(seal *record.Seal, stamps []record.Stamp, host tools) bool {
	return seal != nil && slices.Equal(seal.Disks, stamps) && !slices.Contains(stamps, record.Stamp{}) &&
		seal.Catalogue == host.catalogue &&
		!slices.ContainsFunc(host.sought(seal.System), func(name string) bool { return !slices.Contains(seal.Sought, name) })
}

// inspect starts the scratch VM, and leaves it running for an update.
func (w *work) inspect(ctx context.Context) (guest, error) {
	var orders protocol.Orders
	var disks []vm.ScratchDisk
	if err := w.checkInspectable(); err != nil {
		return guest{}, err
	}
	if err := w.makeDir(); err != nil {
		return guest{}, err
	}
	for i, disk := range w.def.Disks {
		serial := fmt.Sprint("disk", i)
		overlay, err := image.NewOverlay(ctx, filepath.Join(w.jobDir(w.id), serial+".qcow2"), disk)
		if err != nil {
			return guest{}, err
		}
		w.overlays = append(w.overlays, overlay)
		disks = append(disks, vm.ScratchDisk{Serial: serial, Chain: overlay.Chain(), SectorSize: disk.SectorSize})
		orders.Disks = append(orders.Disks, protocol.ScratchDisk{Serial: serial, Names: disk.Names})
	}
	if err := w.startScratch(ctx, disks); err != nil {
		return guest{}, err
	}
	g, _, err := w.do(ctx, protocol.TaskInspect, orders)
	return g, err
}

func (w *work) checkInspectable() error {
	const next = "attach with -F"
	runs := []string{"", runtime.GOARCH, map[string]string{"amd64": "386"}[runtime.GOARCH]}
	switch {
	case len(w.def.Disks) == 0:
		return fault.New(vm.DiskUnsupported, "%s has no disk of its own to look into", w.def.Name).Then(next)
	case !slices.Contains(runs, w.def.Arch):
		return fault.New(vm.Unsupported, "%s is for %s, and a scratch VM runs only this host's processor", w.def.Name, w.def.Arch).Then(next)
	}
	return nil
}

func (w *work) startScratch(ctx context.Context, disks []vm.ScratchDisk) error {
	settings := w.Settings()
	boot, err := w.boot.Get(settings.Kernel, scratchAgent(settings))
	if err != nil {
		return err
	}
	iso, err := w.Discs.Locate(w.tools.disc)
	if err != nil {
		return err
	}
	select {
	case w.places <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	w.progress("reading the disks in a scratch VM")
	run, err := w.Hypervisor.StartScratch(ctx, vm.Scratch{
		Name: scratchPrefix + w.id, Kernel: boot.Kernel, Initrd: boot.Initrd, Cmdline: scratch.Cmdline,
		MemoryMiB: settings.MemoryMiB, Emulate: settings.Emulate,
		Disks: append(disks, vm.ScratchDisk{Serial: protocol.ScratchDiscSerial, Chain: []vm.Layer{{Path: iso, Format: "raw"}}, ReadOnly: true}),
	})
	if err == nil {
		w.scratch, err = scratch.Open(ctx, run, func(step protocol.Step) { w.progress(strings.TrimSuffix(step.Name+": "+step.Detail, ": ")) })
	}
	if err != nil {
		<-w.places
	}
	return err
}

func scratchAgent(settings Settings) string {
	return filepath.Join(settings.Sources.Agents, "linux-"+runtime.GOARCH, protocol.AgentPackage)
}

// CheckScratch returns the kernel that scratch VMs boot, or why they cannot.
func (s *Service) CheckScratch(context.Context) (string, error) {
	settings := s.Settings()
	_, err := s.boot.Get(settings.Kernel, scratchAgent(settings))
	return settings.Kernel.Image, err
}

func (w *work) stopScratch() {
	if w.scratch != nil {
		_ = w.scratch.Close() // It matters only before a commit, which has checked.
		w.scratch = nil
		<-w.places
	}
}

// do gives the scratch VM a task, and seals what it then reports into the record.
func (w *work) do(ctx context.Context, task protocol.Task, orders protocol.Orders) (guest, protocol.Receipt, error) {
	offer := protocol.Offer{Job: w.id, Task: task, Disc: w.tools.disc, Orders: &orders}
	receipt, err := w.scratch.Do(ctx, offer, w.Rules(w.def.Name).Timeouts.Run)
	switch {
	case err != nil:
		return guest{}, receipt, err
	case receipt.System == nil:
		return guest{}, receipt, fault.New(scratch.Failed, "the scratch VM did not say what system the guest has").Then("attach with -F")
	case len(receipt.Inventory.Packages) >= protocol.MaxInventory:
		return guest{}, receipt, fault.New(vm.Unsupported, "the guest has %d or more host-dependent packages, and an inventory has room for no more", protocol.MaxInventory).
			Then("keep fewer payloads on this host, or attach with -F")
	}
	r := &w.def.Record
	r.Inventory = receipt.Inventory
	r.Seal = &record.Seal{System: *receipt.System, Disks: w.stamps, Sought: w.tools.sought(*receipt.System), Catalogue: w.tools.catalogue}
	return w.recorded(), receipt, nil
}
