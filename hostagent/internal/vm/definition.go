package vm

import (
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// DiskUnsupported is the code for a disk that cannot be worked on offline.
const DiskUnsupported fault.Code = "VM_DISK_UNSUPPORTED"

// A Definition is a VM as a file describes it, on this host or not.
type Definition struct {
	// Text is in the hypervisor's own format, and can hold passwords.
	Text   string
	ID     ID
	Name   string
	Arch   string // As GOARCH.
	Record record.Record

	// Disks are those that the VM alone writes to.
	Disks []Disk
	// NICs are in the order that the guest's kernel will find them.
	NICs      []protocol.NIC
	FreeDrive bool
}

// A Disk is a hard disk.
type Disk struct {
	Target string // The definition's name for it.
	// Chain is its image and then the backing images, as far as the definition
	// gives them. It is empty for a disk that has no path on this host.
	Chain []Layer
	// Whole means that the definition says where the chain ends.
	Whole      bool
	SectorSize int // 0 for the usual.
	// Names are what Linux may call it, as "sda", and Driver is the module for its bus.
	Names  []string
	Driver string
	// Problem is why it cannot be worked on offline.
	Problem *fault.Error
}

// A Layer is an image file, or a device that holds an image.
type Layer struct {
	Path   string `json:"path"`
	Format string `json:"format"`
	Device bool   `json:"device,omitempty"`
}

// Presence is what a hypervisor holds for a VM besides its definition.
type Presence struct {
	ID        ID
	Name      string
	Running   bool
	Saved     bool // Its memory is in a file, to be resumed.
	Snapshots int
}

// A Scratch is a throwaway VM with no network, started straight from a kernel.
type Scratch struct {
	Name                    string
	Kernel, Initrd, Cmdline string
	MemoryMiB               int
	Disks                   []ScratchDisk
	// Emulate keeps it off KVM, even where there is one.
	Emulate bool
}

// A ScratchDisk is one of a [Scratch]'s disks. Only its first layer is written.
type ScratchDisk struct {
	Serial     string
	Chain      []Layer
	SectorSize int
	ReadOnly   bool
}

// A ScratchRun is a [Scratch] that has started. It cannot outlive the agent.
type ScratchRun struct {
	// Socket is the host's end of its port.
	Socket string
	// Console returns the end of what it has printed.
	Console func() string
	// Stop cuts the power, and returns once the disks are closed.
	Stop func() error
}
