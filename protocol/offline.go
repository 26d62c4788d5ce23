package protocol

import (
	"slices"
	"strings"
)

// A scratch VM runs the agent as its process 1, on copies of a stopped guest's
// disks. It speaks the same protocol, on a port of its own; docs/attach.md
// has the details.
const (
	// ScratchPortName is not [PortName], so that nothing takes a scratch VM
	// for a guest.
	ScratchPortName = "org.vmprep.scratch.0"
	// ScratchArgument is the kernel argument that makes the agent work offline.
	ScratchArgument = "vmprep_scratch=1"
	// ScratchDiscSerial is the serial number of the disk that holds the disc.
	ScratchDiscSerial = "vmprep-disc"
	// ScratchModules is the initramfs's folder of kernel modules. For each
	// [Feature] it has a file that lists the ones to load, in order.
	ScratchModules = "modules"
)

// RoleScratch is the agent as process 1 of a scratch VM.
const RoleScratch Role = "scratch"

// WorksOffline means that the agent takes [TaskInspect] and [TaskApply].
const WorksOffline Capability = "offline"

// The tasks of a scratch VM.
const (
	// TaskInspect mounts the guest's filesystems and takes its inventory.
	TaskInspect Task = "inspect"
	// TaskApply follows an inspection. It changes the guest, and unmounts it.
	TaskApply Task = "apply"
)

// A Feature is something that a scratch VM's kernel may need modules for:
// one of these, or a filesystem's type.
type Feature string

// The features that are not filesystems.
const (
	FeatureDevices Feature = "devices"
	FeatureLVM     Feature = "lvm"
)

// Orders are what an offer to a scratch VM adds.
type Orders struct {
	Disks []ScratchDisk `json:"disks,omitempty"`
	// Drivers and NICDrivers are the Linux modules for the guest's present
	// disk controllers and network cards.
	Drivers    []string `json:"drivers,omitempty"`
	NICDrivers []string `json:"nic_drivers,omitempty"`
	// NICs are the guest's network cards, in the order that its kernel will
	// find them. An agent that reads them needs no NICDrivers.
	NICs []NIC `json:"nics,omitempty"`

	// Agent and Payloads, by their paths on the disc, are to be installed.
	Agent    bool     `json:"agent,omitempty"`
	Payloads []string `json:"payloads,omitempty"`
	// BootSafety asks for a [BootProof].
	BootSafety bool `json:"boot_safety,omitempty"`
}

// A NIC is one of a stopped guest's network cards.
type NIC struct {
	MAC string `json:"mac,omitempty"` // In lower case, with colons.
	// Driver is its Linux module, and empty for a card that is passed through.
	Driver string `json:"driver,omitempty"`
	// PCI is its address, as 0000:00:03.0, if the definition gives one.
	PCI string `json:"pci,omitempty"`
}

// A ScratchDisk is one of the guest's disks.
type ScratchDisk struct {
	Serial string `json:"serial"`
	// Names are what the guest's own kernel may call it, as "sda".
	Names []string `json:"names,omitempty"`
}

// A System is what decides which of a disc's files suit a guest.
type System struct {
	OS   string `json:"os"`             // As GOOS.
	Arch string `json:"arch,omitempty"` // As GOARCH.
	// Formats are those that the guest has a package manager for.
	Formats []Format `json:"formats,omitempty"`
	// UnknownInit means that the service cannot be registered in this guest.
	UnknownInit bool `json:"unknown_init,omitempty"`
}

// MaxInventory is the length at which an inventory is cut.
const MaxInventory = maxPackages

// PayloadFor reports whether a file on the disc is a payload for a system. A
// first folder such as "linux" or "windows-amd64" keeps its files from others.
func PayloadFor(file, goos, goarch string) bool {
	rest, ok := strings.CutPrefix(file, PayloadDir+"/")
	if !ok {
		return false
	}
	folder, _, nested := strings.Cut(strings.ToLower(rest), "/")
	system, arch, _ := strings.Cut(folder, "-")
	if !nested || !slices.Contains([]string{"linux", "windows"}, system) || !slices.Contains([]string{"", "amd64", "386", "arm64"}, arch) {
		return true
	}
	return system == goos && (arch == "" || arch == goarch)
}
