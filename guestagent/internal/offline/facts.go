//go:build linux

package offline

import (
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/protocol"
)

// facts describes the hardware in the guest's definition, which the scratch VM
// does not have.
func (g *guest) facts(orders protocol.Orders) bootsafe.Facts {
	facts := bootsafe.Facts{Disks: g.storage.bootFacts(), Modules: orders.Drivers}
	for _, driver := range orders.NICDrivers {
		facts.NICs = append(facts.NICs, bootsafe.NIC{Driver: driver})
	}
	return facts
}
