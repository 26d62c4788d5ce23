package record

import (
	"slices"
	"testing"

	"github.com/vmprep/vmprep/protocol/fault"
)

func TestASecondTryKeepsTheWarningsOfTheRemoval(t *testing.T) {
	clock, card := fault.Error{Code: "GUEST_TIME_SOURCE_LOST", Cause: "a"}, fault.Error{Code: "BOOT_NIC_NAME", Cause: "b"}
	r := Record{Last: Result{Outcome: Partial}, Warnings: []fault.Error{card, clock}}
	for _, fresh := range [][]fault.Error{nil, {clock}} {
		if got := r.WithWarnings(fresh).Warnings; !slices.Equal(got, []fault.Error{clock}) {
			t.Errorf("after a partial prep: got %v", got)
		}
	}
	r.Last.Outcome = Done
	if got := r.WithWarnings([]fault.Error{card}).Warnings; !slices.Equal(got, []fault.Error{card}) {
		t.Errorf("after a whole prep: got %v", got)
	}
}
