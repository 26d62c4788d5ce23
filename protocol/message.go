package protocol

import "github.com/vmprep/vmprep/protocol/fault"

// A Message has one field set. A message from a later release has none that
// this one knows, and is ignored.
type Message struct {
	// From the guest.
	Hello   *Hello   `json:"hello,omitempty"`
	Step    *Step    `json:"step,omitempty"`
	Receipt *Receipt `json:"receipt,omitempty"`

	// From the host.
	Welcome *Welcome `json:"welcome,omitempty"`
	Reset   *Reset   `json:"reset,omitempty"`
	Offer   *Offer   `json:"offer,omitempty"`
	Ack     *Ack     `json:"ack,omitempty"`
}

// A Role says which guest process is speaking.
type Role string

// The roles.
const (
	RoleService Role = "service" // The resident service, waiting for an offer.
	RoleRun     Role = "run"     // A process that is working from a disc.
)

// Hello opens a session. It can be repeated at any time, and then replaces
// the session before it.
type Hello struct {
	// Session is new for each hello, so that the guest can tell its welcome
	// from one that an earlier process left unread on a serial port.
	Session      string       `json:"session"`
	Versions     []int        `json:"versions"`
	Capabilities []Capability `json:"capabilities,omitempty"`
	Role         Role         `json:"role"`
	Agent        string       `json:"agent"` // The agent's release.
	OS           string       `json:"os"`    // As GOOS.
	Arch         string       `json:"arch"`  // As GOARCH.
}

// Welcome answers a hello with what both sides share, or with a refusal.
type Welcome struct {
	Session      string       `json:"session"`
	Version      int          `json:"version,omitempty"`
	Capabilities []Capability `json:"capabilities,omitempty"`
	Refusal      *fault.Error `json:"refusal,omitempty"`
}

// Reset asks for a new hello. A serial port outlives the processes at its
// ends, so a host that has restarted must say so.
type Reset struct{}

// A Task is what a disc is run for.
type Task string

// The tasks.
const (
	// TaskPrep is the whole prep, which ends in a power-off.
	TaskPrep Task = "prep"
	// TaskUpdate upgrades the agent and the payloads. The guest stays up.
	TaskUpdate Task = "update"
)

// An Offer tells the resident service that the host has inserted a disc. The
// service acts on no other.
type Offer struct {
	// Job is new for each request by an operator. The host repeats an offer
	// until a run picks it up.
	Job  string `json:"job"`
	Task Task   `json:"task"`
	Disc Digest `json:"disc"`
	// Orders is set for a scratch VM.
	Orders *Orders `json:"orders,omitempty"`
}

// Step reports that a step has begun, or what it is waiting for.
type Step struct {
	Name   string `json:"name"`
	Detail string `json:"detail,omitempty"`
}

// A Receipt is the result of a run. The guest resends it until it is
// acknowledged, for a bounded time.
type Receipt struct {
	ID   string `json:"id"` // The same in each resend.
	Task Task   `json:"task"`
	Disc Digest `json:"disc"`
	// Failure is nil if the run succeeded.
	Failure *fault.Error `json:"failure,omitempty"`
	// Changes lists what the run changed, one phrase each.
	Changes []string `json:"changes,omitempty"`
	// Warnings are what an operator should see to, though the run went on.
	Warnings  []fault.Error `json:"warnings,omitempty"`
	Inventory Inventory     `json:"inventory"`
	// Resident means that the service will start at the next boot and will
	// have a channel, so that silence then is a failure.
	Resident bool `json:"resident,omitempty"`
	// Boot is set when the plan asked for platform 3.
	Boot *BootProof `json:"boot,omitempty"`
	// System is set by a scratch VM.
	System *System `json:"system,omitempty"`
}

// Ack says that a receipt is safely recorded.
type Ack struct {
	Receipt string `json:"receipt"`
	// StayUp means that the prep was called off. Nothing would start the VM
	// again, so the guest must not power off.
	StayUp bool `json:"stay_up,omitempty"`
}

// An Inventory lists the host-dependent software in a guest.
type Inventory struct {
	OS       string    `json:"os,omitempty"` // For people, as "Debian GNU/Linux 12".
	Packages []Package `json:"packages,omitempty"`
	// Unread names each package database that could not be looked into, so
	// that a short list is not taken for a clean guest.
	Unread []string `json:"unread,omitempty"`
}

// A Package is the agent, a payload, or another hypervisor's tool.
type Package struct {
	Name    string `json:"name"`
	Version string `json:"version,omitempty"`
	Format  Format `json:"format"`
	// Family is the catalogue's name for another hypervisor's tools, and is
	// empty for the agent and payloads.
	Family string `json:"family,omitempty"`
	// Metapackage marks a package that is no tool, but needs one of Family and
	// holds nothing but documentation. It is removed with them.
	Metapackage bool `json:"metapackage,omitempty"`
}

// Note says why a package that is no tool is listed under a family.
func (p Package) Note() string {
	if !p.Metapackage {
		return ""
	}
	return "a metapackage that needs the " + p.Family + " tools"
}

// AgentPackage is the agent's own name in an inventory.
const AgentPackage = "vmprep-guest"

// A Format says how a package was installed, and so how versions compare.
type Format string

// The formats.
const (
	FormatDeb   Format = "deb"
	FormatRPM   Format = "rpm"
	FormatAPK   Format = "apk"
	FormatMSI   Format = "msi"
	FormatFiles Format = "files" // By no package manager.
)

// A Driver is a kind of paravirtual device.
type Driver string

// The drivers that platform 3 can need.
const (
	VirtioBlock Driver = "virtio-blk"
	VirtioSCSI  Driver = "virtio-scsi"
	VirtioNet   Driver = "virtio-net"
)

// BootProof says which devices the guest has shown that it can boot on.
type BootProof struct {
	Ready []Driver `json:"ready,omitempty"`
	// Reason says why any driver is missing from Ready.
	Reason string `json:"reason,omitempty"`
	// Blockers are the findings behind Reason, which may have been cut short.
	Blockers []fault.Error `json:"blockers,omitempty"`
}
