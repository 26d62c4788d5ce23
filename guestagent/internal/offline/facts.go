//go:build linux

package offline

import (
	"fmt"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/protocol"
)

// facts describes the hardware in the guest's definition, which the scratch VM
// does not have.
func (g *guest) facts(orders protocol.Orders) bootsafe.Facts {
	facts := bootsafe.Facts{Disks: g.storage.bootFacts(), Modules: orders.Drivers}
	facts.NICs = nicFacts(orders)
	return facts
}

func nicFacts(orders protocol.Orders) []bootsafe.NIC {
	var nics []bootsafe.NIC
	for i, nic := range orders.NICs {
		nics = append(nics, bootsafe.NIC{MAC: nic.MAC, Driver: nic.Driver, Slot: fmt.Sprintf("%03d/%s", i, nic.PCI)})
	}
	if nics == nil { // The host is of an earlier release.
		for _, driver := range orders.NICDrivers {
			nics = append(nics, bootsafe.NIC{Driver: driver})
		}
	}
	return nics
}
