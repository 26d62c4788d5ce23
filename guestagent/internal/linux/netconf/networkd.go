package netconf

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

var netdevKinds = map[string]Kind{"bond": Bond, "bridge": Bridge, "vlan": VLAN}

// virtualDrivers belong to no card.
var virtualDrivers = []string{"veth", "tun", "dummy", "bridge", "bonding", "wireguard", "macvlan", "ipvlan", "vxlan", "openvswitch"}

// systemdGlobs reads a list in [Match], where a leading "!" inverts a whole line.
func (s settings) systemdGlobs(key string) Globs {
	var globs Globs
	for _, one := range s.list("Match", key) {
		value, inverted := strings.CutPrefix(one.value, "!")
		for pattern := range strings.FieldsSeq(value) {
			if pattern = strings.Trim(pattern, `"'`); inverted {
				pattern = "!" + pattern
			}
			globs = append(globs, pattern)
		}
	}
	return globs
}

// systemdMatch reads the [Match] of a .network or .link file, and reports
// whether it could select an Ethernet card in a VM.
func (s settings) systemdMatch(nameKey string) (m Match, card bool) {
	m = Match{Names: s.systemdGlobs(nameKey), Drivers: s.systemdGlobs("Driver"), Paths: s.systemdGlobs("Path")}
	for _, one := range slices.Concat(s.list("Match", "MACAddress"), s.list("Match", "PermanentMACAddress")) {
		for text := range strings.FieldsSeq(one.value) {
			m.MACs = append(m.MACs, recordMAC(one.file, one.line, text)...)
		}
	}
	virtual := len(m.Drivers) > 0 && !slices.ContainsFunc(m.Drivers, func(d string) bool { return !slices.Contains(virtualDrivers, d) })
	return m, !virtual && s.systemdGlobs("Type").Allow("ether") && s.get("Match", "Virtualization") != "container" &&
		!slices.ContainsFunc(s.systemdGlobs("Kind"), func(kind string) bool { return !strings.HasPrefix(kind, "!") })
}

// readNetworkd reads .network and .netdev files, each followed by its drop-ins.
func readNetworkd(networks, netdevs []settings) []Profile {
	kinds := map[string]Kind{}
	for _, s := range netdevs {
		kinds[s.get("NetDev", "Name")] = cmp.Or(netdevKinds[s.get("NetDev", "Kind")], Other)
	}
	var profiles []Profile
	for _, s := range networks {
		p := readNetwork(s)
		if kind := kinds[p.Match.Name()]; kind != "" {
			p.Kind = kind
		}
		profiles = append(profiles, p)
	}
	// networkd lists a VLAN on its parent, where the others name the parent on the VLAN.
	for i, s := range networks {
		for _, upper := range slices.Concat(s.list("Network", "VLAN"), s.list("Network", "MACVLAN"), s.list("Network", "IPVLAN")) {
			profiles[i].Stacked = true
			for j := range profiles {
				if profiles[j].Match.Name() == upper.value {
					profiles[j].Lower = append(profiles[j].Lower, cmp.Or(profiles[i].Match.Name(), profiles[i].ID))
				}
			}
		}
	}
	return profiles
}

func readNetwork(s settings) Profile {
	match, card := s.systemdMatch("Name")
	dhcp := s.get("Network", "DHCP")
	p := Profile{
		Manager: Networkd, File: s[0].file, ID: strings.TrimSuffix(path.Base(s[0].file), ".network"), Kind: Other, Match: match,
		AssignedMAC: canonicalMAC(s.get("Link", "MACAddress")),
		DHCP:        isTrue(dhcp) || slices.Contains([]string{"ipv4", "ipv6", "both", "v4", "v6"}, dhcp),
		Master:      s.get("Network", "Bond", "Bridge"),
		AtBoot: !isTrue(s.get("Link", "Unmanaged")) &&
			!slices.Contains([]string{"manual", "down", "always-down"}, s.get("Link", "ActivationPolicy")),
	}
	if card {
		p.Kind = kindOf(match.Names.Example())
	}
	for _, one := range slices.Concat(s.list("Network", "Address"), s.list("Address", "Address")) {
		p.addAddress(one.value, "")
	}
	return p
}

// readLink reads a .link file, followed by its drop-ins.
func readLink(s settings) []NameRule {
	match, card := s.systemdMatch("OriginalName")
	name := s.get("Link", "Name")
	if !card || name == "" {
		return nil
	}
	// Name is only the fallback for a NamePolicy.
	uncertain := s.get("Link", "NamePolicy") != "" || s.get("Match", "Property", "Host", "KernelCommandLine", "Virtualization") != ""
	return []NameRule{{File: s[0].file, Name: name, Match: match, Uncertain: uncertain}}
}
