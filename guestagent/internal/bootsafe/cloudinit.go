//go:build linux

package bootsafe

import (
	"context"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/cloudinit"
	"github.com/vmprep/vmprep/protocol/fault"
)

const cloudIdentity fault.Code = "BOOT_CLOUD_INIT"

// The marker's contents mean nothing to cloud-init.
const cloudInitNote = "# Written by vmprep. cloud-init cannot reach VMware from here, and would take this\n" +
	"# guest for a new one. Remove this file to turn cloud-init on again.\n"

// keepCloudIdentity turns cloud-init off where its source stayed with VMware.
// It would fall back on another source, with another instance ID, and so
// replace the SSH host keys and the network settings.
//
// Its own setting for this, manual_cache_clean, does not last: cloud-init drops
// that cache whenever Python is upgraded.
func (p *plan) keepCloudIdentity(context.Context) error {
	state, err := cloudinit.Read(p.sys)
	if err != nil {
		return fault.New(cloudIdentity, "cannot tell whether cloud-init will take the guest for a new one: %w", err).
			Then("repair that file, or create %s in the guest, and run the prep again", cloudinit.DisabledFile)
	}
	if !state.Active || slices.Contains(strings.Fields(p.Facts.Cmdline), "cloud-init=disabled") {
		return nil
	}
	switch state.Reach {
	case cloudinit.OnVMware:
		return p.disableCloudInit(state)
	case cloudinit.InCloud:
		p.warn(fault.New(cloudIdentity, "cloud-init set this guest up from %s; if that is out of reach, it may replace the SSH host keys and network settings", state.Source).
			Then("to keep them, create %s in the guest before it restarts", cloudinit.DisabledFile))
	case cloudinit.Lost:
		p.warn(fault.New(cloudIdentity, "cloud-init has already lost its %s source and taken this guest for a new one", state.Source).
			Then("check the SSH host keys and the network settings, which it may have replaced"))
	case cloudinit.Anywhere:
	}
	return nil
}

func (p *plan) disableCloudInit(state cloudinit.State) error {
	for _, file := range state.Volatile {
		if err := p.saveVolatile(file); err != nil {
			return err
		}
	}
	summary := "kept the SSH host keys and network settings: cloud-init's " + state.Source + " source is gone, so turned it off"
	return p.sys.Edit(cloudinit.DisabledFile, summary, func([]byte) ([]byte, error) { return []byte(cloudInitNote), nil })
}

// saveVolatile copies a netplan file out of /run. Anyone can read the copy, so
// a file that may hold a secret is left to its owner.
func (p *plan) saveVolatile(file string) error {
	data, err := p.sys.Read(file)
	if err != nil {
		return err
	}
	if text := string(data); strings.Contains(text, "password") || strings.Contains(text, "key") {
		return fault.New(cloudIdentity, "cloud-init will not find its source, and so will not write %s again", file).
			Then("in the guest, copy that file to %s with its mode, and run the prep again", cloudinit.Lasting(file))
	}
	return p.sys.Edit(cloudinit.Lasting(file), "kept a copy of "+file, func([]byte) ([]byte, error) { return data, nil })
}

// stoppedCloudInit reports whether this run or an earlier one turned it off.
func (p *plan) stoppedCloudInit() bool {
	return p.sys.Value(cloudinit.DisabledFile) == strings.TrimSpace(cloudInitNote)
}
