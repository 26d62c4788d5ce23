//go:build linux

package bootsafe

import (
	"context"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol/fault"
)

// pinsFile is a udev rule and not a systemd .link file, which would hide the
// other settings of any .link file that the card already has. It is numbered
// to come before the rules that make names up.
const pinsFile = "/etc/udev/rules.d/70-vmprep-net.rules"

// A NIC is a network card.
type NIC struct {
	Name   string // Empty for a stopped guest, whose names cannot be known.
	MAC    string // The card's own address, or empty if that is unknown.
	Driver string
	// Slot sorts the cards in the order that the kernel will find them.
	Slot string
}

var (
	udevDaemons = []string{"/lib/systemd/systemd-udevd", "/usr/lib/systemd/systemd-udevd", "/sbin/udevd"}
	// plainName means the same to udev as to the kernel.
	plainName = regexp.MustCompile(`^[\w.-]+$`)
)

func (p *plan) nameNICs(context.Context) error {
	if !p.virtio {
		return nil
	}
	p.findHazards(nicHazards(p.Facts.NICs))
	pins, err := choosePins(p.Facts.NICs, slices.ContainsFunc(udevDaemons, p.sys.Exists))
	if err != nil {
		return fault.New(nicName, "%w", err).Then("give the card a name and address of its own, or stay on platform 2")
	}
	return p.sys.Edit(pinsFile, "pinned network names to MAC addresses", func(data []byte) ([]byte, error) {
		return bootconf.UdevPins(data, pins), nil
	})
}

func nicHazards(nics []NIC) []hazard {
	var list []hazard
	for _, nic := range nics {
		if nic.Driver == "virtio_net" {
			continue
		}
		list = append(list, hazard{
			[]string{"/etc/netplan/*.yaml", "/etc/systemd/network/*.network", "/etc/NetworkManager/system-connections/*"},
			matching(`(?im)^[^#\n]*\bdriver\s*[=:].*\b` + regexp.QuoteMeta(nic.Driver) + `\b`),
			nicName, "match the card by its name or MAC address",
		})
		if nic.Name == "" { // No pin can keep a name that a driver gives it.
			list = append(list, hazard{
				[]string{"/etc/systemd/network/*.link", "/etc/udev/rules.d/*.rules"},
				matching(`(?im)^[^#\n]*(_|\b)drivers?\}?\s*=.*\b` + regexp.QuoteMeta(nic.Driver) + `\b`),
				nicName, "match the card by its MAC address",
			})
		}
	}
	return list
}

func choosePins(nics []NIC, udev bool) ([]bootconf.Pin, error) {
	var pins []bootconf.Pin
	bySlot := slices.SortedFunc(slices.Values(nics), func(a, b NIC) int { return strings.Compare(a.Slot, b.Slot) })
	for i, nic := range bySlot {
		// With one driver for all, the kernel numbers the cards by slot.
		given := fmt.Sprint("eth", i)
		switch {
		case nic.Name == "", !udev && nic.Name == given:
			continue
		case !udev:
			return nil, fmt.Errorf("%s would become %s, and the guest has no udev to rename it", nic.Name, given)
		case nic.Name != given && takenAtBoot(nic.Name, len(nics)):
			return nil, fmt.Errorf("%s would become %s, and udev cannot swap two of the kernel's names", nic.Name, given)
		case !plainName.MatchString(nic.Name):
			return nil, fmt.Errorf("the name %q cannot be put in a udev rule", nic.Name)
		case nic.MAC == "":
			return nil, fmt.Errorf("the permanent MAC address of %s is unknown", nic.Name)
		case slices.ContainsFunc(pins, func(p bootconf.Pin) bool { return p.MAC == nic.MAC }):
			return nil, fmt.Errorf("%s shares its MAC address with another card", nic.Name)
		}
		pins = append(pins, bootconf.Pin{Name: nic.Name, MAC: nic.MAC})
	}
	return pins, nil
}

// takenAtBoot reports whether the kernel gives name to one of count cards.
func takenAtBoot(name string, count int) bool {
	for i := range count {
		if name == fmt.Sprint("eth", i) {
			return true
		}
	}
	return false
}

func probeNICs(sys system) []NIC {
	const (
		ethernet  = "1"
		permanent = "0"
	)
	var nics []NIC
	for _, dir := range sys.Glob("/sys/class/net/*") {
		if !sys.Exists(dir+"/device/driver") || sys.Value(dir+"/type") != ethernet {
			continue
		}
		nic := NIC{
			Name:   path.Base(dir),
			MAC:    sys.Value(dir + "/bonding_slave/perm_hwaddr"),
			Driver: path.Base(sys.Resolve(dir + "/device/driver")),
			Slot:   sys.Resolve(dir + "/device"),
		}
		if nic.MAC == "" && sys.Value(dir+"/addr_assign_type") == permanent {
			nic.MAC = sys.Value(dir + "/address")
		}
		nics = append(nics, nic)
	}
	return nics
}
