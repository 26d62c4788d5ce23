// Package platform lists the versions of virtual hardware, and decides which
// one a guest has earned. A hypervisor's driver knows how to build them.
package platform

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Error codes.
const (
	Incompatible fault.Code = "VM_HOST_INCOMPATIBLE_VIRTUAL_HARDWARE_PLATFORM_VERSION"
	Conflict     fault.Code = "ROLLBACK_CONFLICT"
	NotReady     fault.Code = "GUEST_NOT_READY_FOR_PLATFORM"
)

// The versions that a prep can raise a VM to. Versions 0 and 1 are whatever
// the VM came with.
const (
	// Agent adds the paravirtual PCI device: the agent's port, and vsock.
	Agent = 2
	// Virtio also moves disks and NICs to virtio, on the newest machine type.
	Virtio = 3
)

// Supported returns the versions that this host can run.
func Supported() []int { return []int{0, 1, Agent, Virtio} }

// CheckRunnable refuses a VM whose platform is newer than this host's.
func CheckRunnable(version int) error {
	if slices.Contains(Supported(), version) {
		return nil
	}
	return fault.New(Incompatible, "platform version %d is not one of this host's, %v", version, Supported()).
		Then("upgrade vmprep on this host, or use a host that has it")
}

// CheckTarget refuses a version that a prep cannot aim for.
func CheckTarget(version int) error {
	if version < Agent {
		return fault.New(fault.InvalidInput, "a prep cannot end at platform version %d", version).
			Then("choose %d or %d", Agent, Virtio)
	}
	return CheckRunnable(version)
}

// A Target is the hardware to build.
type Target struct {
	Version int
	Vsock   bool
}

// A Change is a VM's definition before and after a raise, in the
// hypervisor's own format. Both can hold passwords.
type Change struct {
	Before string `json:"before"`
	After  string `json:"after"`
	// Needs lists the drivers without which the guest could not use After.
	Needs []protocol.Driver `json:"-"`
}

// CheckProof says why a guest may not have [Virtio], if it may not.
func CheckProof(needs []protocol.Driver, proof *protocol.BootProof) *fault.Error {
	var why string
	var all []string
	if proof == nil {
		why = "the guest sent no proof that it can boot on virtio, which takes a channel"
	} else if i := slices.IndexFunc(needs, func(d protocol.Driver) bool { return !slices.Contains(proof.Ready, d) }); i >= 0 {
		why = fmt.Sprintf("the guest is not ready for %s: %s", needs[i], cmp.Or(proof.Reason, "it gave no reason"))
		if blockers := proof.Blockers; len(blockers) > 1 {
			why = fmt.Sprintf("the guest is not ready for %s: %s: %s, and more", needs[i], blockers[0].Code, blockers[0].Cause)
			for _, b := range blockers {
				all = append(all, b.Explain())
			}
		}
	} else {
		return nil
	}
	return fault.New(NotReady, "stopped short of platform %d: %s", Virtio, why).WithOutput(strings.Join(all, "\n")).
		Then("mend that in the guest, then start again with --platform %d", Virtio)
}
