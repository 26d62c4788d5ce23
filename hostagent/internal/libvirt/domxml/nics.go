package domxml

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"github.com/vmprep/vmprep/protocol"
)

// nicDrivers has the Linux modules that are not named as their models are.
var nicDrivers = map[string]string{
	"": "8139cp", "rtl8139": "8139cp", "pcnet": "pcnet32", "ne2k_pci": "ne2k-pci",
	"virtio": "virtio_net", "virtio-transitional": "virtio_net", "virtio-non-transitional": "virtio_net",
}

// addMissingMACs does what libvirt would do later, because the guest's names
// are pinned first. The addresses follow from the UUID, so that a second
// attempt has those that the first one reported.
func (d domain) addMissingMACs() {
	for i, nic := range d.devices.SelectElements("interface") {
		if attr(nic, "mac", "address") != "" {
			continue
		}
		mac := nic.SelectElement("mac")
		if mac == nil {
			mac = nic.CreateElement("mac")
		}
		sum := sha256.Sum256(fmt.Append(nil, d.id(), i))
		mac.CreateAttr("address", fmt.Sprintf("52:54:00:%02x:%02x:%02x", sum[0], sum[1], sum[2]))
	}
}

// nics returns the cards by PCI address. libvirt places those that have none
// in the order that they are written.
func (d domain) nics() []protocol.NIC {
	var nics []protocol.NIC
	for _, e := range d.devices.SelectElements("interface") {
		nic := protocol.NIC{MAC: paddedMAC(attr(e, "mac", "address")), PCI: pciAddressOf(e)}
		if model := attr(e, "model", "type"); e.SelectAttrValue("type", "") != "hostdev" {
			nic.Driver = cmp.Or(nicDrivers[model], model)
		}
		nics = append(nics, nic)
	}
	if !slices.ContainsFunc(nics, func(nic protocol.NIC) bool { return nic.PCI == "" }) {
		slices.SortStableFunc(nics, func(a, b protocol.NIC) int { return strings.Compare(a.PCI, b.PCI) })
	}
	return nics
}

// paddedMAC writes an address as Linux does. libvirt also accepts 52:54:0:A:b:c.
func paddedMAC(text string) string {
	octets := strings.Split(strings.ToLower(strings.TrimSpace(text)), ":")
	for i, octet := range octets {
		if len(octet) == 1 {
			octets[i] = "0" + octet
		}
	}
	return strings.Join(octets, ":")
}

func pciAddressOf(device *etree.Element) string {
	if attr(device, "address", "type") != "pci" || attr(device, "address", "slot") == "" {
		return ""
	}
	part := func(name string) uint64 {
		n, _ := strconv.ParseUint(attr(device, "address", name), 0, 16) // What is left out is 0.
		return n
	}
	return fmt.Sprintf("%04x:%02x:%02x.%x", part("domain"), part("bus"), part("slot"), part("function"))
}
