package netconf

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

var ifcfgKinds = map[string]Kind{
	"ethernet": Ethernet, "ovsport": Ethernet, "bond": Bond, "team": Bond, "ovsbond": Bond,
	"bridge": Bridge, "ovsbridge": Bridge, "vlan": VLAN,
}

// readIfcfg reads one of Red Hat's /etc/sysconfig/network-scripts/ifcfg-* files.
func readIfcfg(file string, data []byte) ([]Profile, error) {
	vars, err := parseShellVars(file, data)
	if err != nil || len(vars) == 0 {
		return nil, err
	}
	get := func(keys ...string) string { return vars.get("", keys...) }
	suffix := strings.TrimPrefix(path.Base(file), "ifcfg-")
	p := Profile{
		Manager: Ifcfg, File: file, ID: cmp.Or(get("NAME"), suffix), UUID: get("UUID"),
		Match:       Match{MACs: vars.last("", "HWADDR").mac()},
		AssignedMAC: canonicalMAC(get("MACADDR")),
		DHCP:        strings.EqualFold(get("BOOTPROTO"), "dhcp") || strings.EqualFold(get("BOOTPROTO"), "bootp") || isTrue(get("DHCPV6C")),
		Master:      cmp.Or(get("MASTER"), get("TEAM_MASTER"), get("BRIDGE"), get("OVS_BRIDGE")),
		Lower:       strings.Fields(get("PHYSDEV") + " " + get("BOND_IFACES")),
		AtBoot:      get("ONBOOT") == "" || isTrue(get("ONBOOT")),
	}
	p.Match.Names = keyfileGlobs(strings.Fields(get("MATCH_INTERFACE_NAME")))
	p.Match.Drivers = keyfileGlobs(strings.Fields(get("MATCH_DRIVER")))
	p.Match.Paths = keyfileGlobs(strings.Fields(get("MATCH_PATH")))

	device := get("DEVICE")
	// The scripts fall back on the file's name. NetworkManager, which writes a UUID,
	// would put such a profile on any card, but routes and firewall rules may still
	// use the name that an installer gave to the file and the profile.
	scripts := p.Match.MACs == nil && (p.UUID == "" || strings.EqualFold(get("NM_CONTROLLED"), "no"))
	if device == "" && (scripts || get("NAME") == suffix && isCardName(suffix)) {
		device, _, _ = strings.Cut(suffix, "-range")
	}
	if device, _, p.Secondary = strings.Cut(device, ":"); device != "" {
		p.Match.Names = Globs{device}
	}
	if p.Secondary || strings.Contains(suffix, "-range") {
		p.Secondary, p.AtBoot = true, get("ONPARENT") == "" || isTrue(get("ONPARENT"))
	}

	switch kind := strings.ToLower(get("TYPE")); {
	case isTrue(get("VLAN")):
		p.Kind = VLAN
	case get("BONDING_OPTS") != "" && p.Master == "", isTrue(get("BONDING_MASTER")), strings.EqualFold(get("DEVICETYPE"), "team"):
		p.Kind = Bond
	case kind == "" || kind == "ethernet": // People copy TYPE=Ethernet into every file.
		p.Kind = kindOf(device)
	default:
		p.Kind = cmp.Or(ifcfgKinds[kind], Other)
	}
	if p.Kind == VLAN && len(p.Lower) == 0 {
		p.Lower = strings.Fields(vlanParent(device))
	}

	for _, v := range vars.numbered("IPADDR") {
		p.addAddress(v.value, cmp.Or(get("PREFIX"+v.key), get("NETMASK"+v.key)))
	}
	for address := range strings.FieldsSeq(get("IPV6ADDR") + " " + get("IPV6ADDR_SECONDARIES")) {
		p.addAddress(address, "64")
	}
	p.markAutomatic(p.ID, get("AUTOCONNECT_PRIORITY"))
	return []Profile{p}, nil
}

// isCardName reports whether the kernel or udev could have made a name up.
func isCardName(name string) bool {
	digit := strings.IndexAny(name, "0123456789")
	return digit > 0 && slices.Contains([]string{"eth", "em", "eno", "ens", "enp"}, name[:digit])
}
