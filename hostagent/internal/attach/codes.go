package attach

import "github.com/vmprep/vmprep/protocol/fault"

// Error codes; docs/attach.md explains each.
const (
	Mismatch    fault.Code = "ATTACH_PACKAGES_DIFFER"
	GuestNewer  fault.Code = "ATTACH_GUEST_NEWER"
	GuestMixed  fault.Code = "ATTACH_GUEST_MIXED"
	Incomplete  fault.Code = "ATTACH_UPDATE_INCOMPLETE"
	Unfinished  fault.Code = "ATTACH_COMMIT_UNFINISHED"
	Exists      fault.Code = "VM_EXISTS"
	SavedState  fault.Code = "VM_HAS_SAVED_STATE"
	HasSnapshot fault.Code = "VM_HAS_SNAPSHOTS"
	NoService   fault.Code = "GUEST_INIT_UNKNOWN" // A warning.
)
