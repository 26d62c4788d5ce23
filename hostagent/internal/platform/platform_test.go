package platform

import (
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

func TestARefusalListsEveryBlocker(t *testing.T) {
	needs := []protocol.Driver{protocol.VirtioBlock}
	proof := &protocol.BootProof{
		Reason:   "A: one; mend it. B: t…",
		Blockers: []fault.Error{{Code: "A", Cause: "one", Next: "mend it"}, {Code: "B", Cause: "two", Next: "mend that"}},
	}
	if got := CheckProof(needs, proof); !strings.HasSuffix(got.Cause, "A: one, and more") || got.Output != "A: one; mend it\nB: two; mend that" {
		t.Errorf("got %+v", got)
	}
	// An agent of an earlier release sends only the reason.
	if got := CheckProof(needs, &protocol.BootProof{Reason: "A: one"}); !strings.HasSuffix(got.Cause, "A: one") || got.Output != "" {
		t.Errorf("got %+v", got)
	}
	if proof.Ready = needs; CheckProof(needs, proof) != nil {
		t.Error("a blocker for a driver that the VM does not need was a refusal")
	}
}
