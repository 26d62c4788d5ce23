// Package netconf reads the network that a Linux system is configured to have.
//
// Every manager's settings become the same two lists. A [Profile] says what a
// device should do, and a [NameRule] says what a card should be called. Each
// format has a reader in a file of its own, which takes bytes and does no I/O.
// [Load] finds the files, and works out which of them the next boot will use.
package netconf

import (
	"net/netip"
	"strings"
)

// A Config is all that a system's files say about its network.
type Config struct {
	Profiles []Profile
	// NameRules are in order of precedence: the first that fits a card names it.
	NameRules []NameRule
	// Unread has the files that could not be read or parsed.
	Unread []Unread
}

// An Unread is a file whose settings are unknown.
type Unread struct {
	File string
	Err  error
	// Unused means that its manager does not run, or cannot parse it either and goes on without it.
	Unused bool
}

// A Manager is a program that sets up the network, or its format.
type Manager string

// The managers whose settings are read.
const (
	Ifupdown       Manager = "ifupdown"
	Ifcfg          Manager = "ifcfg"
	NetworkManager Manager = "NetworkManager"
	Netplan        Manager = "netplan"
	Networkd       Manager = "networkd"
	Wicked         Manager = "wicked"
	// CloudInit profiles are its record of what it once rendered. They are never live.
	CloudInit Manager = "cloud-init"
)

// A Kind is a type of network device.
type Kind string

// Only Ethernet stands for a card. Other is a loopback, a tunnel, a radio and so on.
const (
	Ethernet Kind = "ethernet"
	Bond     Kind = "bond" // Or a team.
	Bridge   Kind = "bridge"
	VLAN     Kind = "vlan"
	Other    Kind = "other"
)

// A Profile is one device's settings.
type Profile struct {
	Manager Manager
	File    string
	// ID is the manager's name for the profile. NetworkManager also gives it a UUID.
	ID, UUID string
	Kind     Kind
	// Match selects the device, by the name that it has after any renaming.
	Match Match
	// AssignedMAC is an address that the profile gives the device, in place of its own.
	AssignedMAC string

	Addresses []netip.Prefix
	DHCP      bool

	// Lower has the devices that this one is built on, and Master the bond or
	// bridge that it joins. Each is a device's name, or a profile's ID or UUID.
	Lower  []string
	Master string
	// Stacked means that a live bond, bridge or VLAN is built on the device.
	Stacked bool

	// AtBoot means that the profile is set to start by itself, or with a device on top of it.
	AtBoot bool
	// Unused means that its manager does not run.
	Unused bool
	// Automatic marks the DHCP profile that NetworkManager makes for any new card.
	Automatic bool
	// Secondary marks a profile that only adds to a device's own: an alias such
	// as eth0:1, or one that stands for a mention in a bond, a bridge or a VLAN.
	Secondary bool
}

// Live reports whether the next boot will try to apply p.
func (p Profile) Live() bool { return p.AtBoot && !p.Unused }

// Static reports whether p gives its device more than DHCP would give any card.
func (p Profile) Static() bool { return len(p.Addresses) > 0 || p.Stacked }

// A NameRule gives a name to the card that it matches.
type NameRule struct {
	File string
	Name string
	// Match has the kernel's name for the card in its Names.
	Match Match
	// Udev marks a udev rule, and Final one that no later rule can override.
	Udev, Final bool
	// Uncertain means that it has further conditions, or computes its name.
	Uncertain bool
}

// namePrefixes tell a device's kind where its settings do not.
var namePrefixes = []struct {
	kind     Kind
	prefixes string
}{
	{Bond, "bond team"},
	{Bridge, "br virbr vmbr xenbr lxcbr lxdbr docker cni podman"},
	{VLAN, "vlan"},
	{Other, "tun tap wg ppp sit gre gretap ipip ip6tnl vti vxlan dummy veth vnet venet macvlan ib can usb wlan wlp wls wlx wlo wwan tailscale cali flannel"},
}

// kindOf guesses from a name such as bond0, br-lan or eth0.100.
func kindOf(name string) Kind {
	if name == "lo" {
		return Other
	}
	if vlanParent(name) != "" {
		return VLAN
	}
	for _, row := range namePrefixes {
		for prefix := range strings.FieldsSeq(row.prefixes) {
			if rest, ok := strings.CutPrefix(name, prefix); ok && (rest == "" || strings.ContainsAny(rest[:1], "0123456789-_.*")) {
				return row.kind
			}
		}
	}
	return Ethernet
}

// vlanParent returns the eth0 of eth0.100, or "".
func vlanParent(name string) string {
	i := strings.LastIndexByte(name, '.')
	if i <= 0 || i == len(name)-1 || strings.Trim(name[i+1:], "0123456789") != "" {
		return ""
	}
	return name[:i]
}

// isTrue accepts every manager's spellings.
func isTrue(value string) bool {
	switch strings.ToLower(value) {
	case "yes", "y", "true", "t", "on", "1":
		return true
	}
	return false
}
