package netconf

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

// wickedLowers are the starts of the variables that list what a device is built on.
var wickedLowers = []struct {
	prefix string
	kind   Kind
}{
	{"BONDING_SLAVE", Bond}, {"TEAM_PORT_DEVICE", Bond}, {"BRIDGE_PORTS", Bridge},
	{"OVS_BRIDGE_PORT_DEVICE", Bridge}, {"ETHERDEVICE", VLAN}, {"MACVLAN_DEVICE", Other}, {"MACVTAP_DEVICE", Other},
}

// readWicked reads one of SUSE's /etc/sysconfig/network/ifcfg-* files, whose
// name is that of its device.
func readWicked(file string, data []byte) ([]Profile, error) {
	vars, err := parseShellVars(file, data)
	if err != nil || len(vars) == 0 {
		return nil, err
	}
	get := func(key string) string { return vars.get("", key) }
	name := strings.TrimPrefix(path.Base(file), "ifcfg-")
	p := Profile{
		Manager: Wicked, File: file, ID: name, Kind: kindOf(name), Match: named(name),
		AssignedMAC: canonicalMAC(get("LLADDR")),
		DHCP:        strings.HasPrefix(strings.ToLower(get("BOOTPROTO")), "dhcp"),
		AtBoot:      !slices.Contains([]string{"", "manual", "off"}, strings.ToLower(get("STARTMODE"))),
	}
	switch {
	case isTrue(get("BONDING_MASTER")):
		p.Kind = Bond
	case isTrue(get("BRIDGE")), isTrue(get("OVS_BRIDGE")):
		p.Kind = Bridge
	case get("TUNNEL") != "", get("WIRELESS_MODE") != "", strings.EqualFold(get("INTERFACETYPE"), "dummy"):
		p.Kind = Other
	}
	for _, lower := range wickedLowers {
		for _, v := range vars.numbered(lower.prefix) {
			p.Kind, p.Lower = lower.kind, append(p.Lower, strings.Fields(v.value)...)
		}
	}
	for _, v := range vars.numbered("IPADDR") {
		p.addAddress(v.value, cmp.Or(get("PREFIXLEN"+v.key), get("NETMASK"+v.key)))
	}
	return []Profile{p}, nil
}
