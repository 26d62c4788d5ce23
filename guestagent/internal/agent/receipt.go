package agent

import (
	"context"
	"errors"

	"github.com/vmprep/vmprep/guestagent/internal/link"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
)

// Scan lists the agent, if it is installed, and the tools of c's families.
func Scan(ctx context.Context, sys *System, c catalogue.Catalogue) (protocol.Inventory, error) {
	return inventory(ctx, sys, c, releaseOf(ctx, sys.Service.Program()))
}

func inventory(ctx context.Context, sys *System, c catalogue.Catalogue, agent string) (protocol.Inventory, error) {
	inv := protocol.Inventory{OS: sys.Name()}
	if agent != "" {
		inv.Packages = []protocol.Package{{Name: protocol.AgentPackage, Version: agent, Format: protocol.FormatFiles}}
	}
	tools, err := sys.Tools.Scan(ctx, c)
	inv.Packages = append(inv.Packages, tools...)
	if err != nil {
		inv.Unread = []string{"the installed packages (they could not be listed)"}
	}
	if partial, ok := sys.Tools.(PartialTools); ok {
		inv.Unread = append(inv.Unread, partial.Unread(c)...)
	}
	return inv, err
}

// deliver sends the journal's result to the host. A host that does not answer
// goes by the eject alone.
func (r *run) deliver(ctx context.Context) protocol.Ack {
	if !r.sys.Channel.Present() {
		r.progress(link.ErrNoChannel.Error())
		return protocol.Ack{}
	}
	if r.installed == "" {
		r.installed = releaseOf(ctx, r.sys.Service.Program())
	}
	inv, scanErr := inventory(ctx, r.sys, r.catalogue, r.installed)
	payloads, err := r.sys.Payloads.Installed(ctx, &r.job)
	inv.Packages = append(inv.Packages, payloads...)
	if err := errors.Join(scanErr, err); err != nil {
		r.progress("the inventory is incomplete: " + err.Error())
	}
	j := r.journal
	ack, err := r.link.Deliver(ctx, protocol.Receipt{
		ID:        j.Receipt,
		Task:      j.Task,
		Disc:      j.Disc,
		Failure:   j.Failure,
		Changes:   j.Changes,
		Warnings:  j.Warnings,
		Inventory: inv,
		// A receipt that arrives has proved the channel.
		Resident: j.Resident && (r.sys.KeepsChannel == nil || r.sys.KeepsChannel()),
		Boot:     j.Boot,
	})
	if err != nil {
		r.say("the host has no receipt: " + err.Error())
	}
	return ack
}
