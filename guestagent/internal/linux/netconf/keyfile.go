package netconf

import (
	"cmp"
	"fmt"
	"path"
	"strings"
)

var keyfileKinds = map[string]Kind{
	"ethernet": Ethernet, "802-3-ethernet": Ethernet, "bond": Bond, "team": Bond, "bridge": Bridge, "ovs-bridge": Bridge, "vlan": VLAN,
}

// readKeyfile reads one of NetworkManager's own profiles.
func readKeyfile(file string, data []byte) ([]Profile, error) {
	s, err := parseINI(file, data, glib)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNotKeyfile, err)
	}
	if len(s) == 0 {
		return nil, nil
	}
	kind := s.get("connection", "type")
	for _, one := range s {
		if kind == "" && keyfileKinds[one.section] != "" {
			kind = one.section
		}
	}
	if kind == "" || strings.ContainsAny(kind, `"' `) {
		return nil, fmt.Errorf("%w: its [connection] has no type that can be read", errNotKeyfile)
	}
	wired := func(key string) setting { return cmp.Or(s.last("ethernet", key), s.last("802-3-ethernet", key)) }
	globs := func(key string) Globs {
		return keyfileGlobs(strings.FieldsFunc(s.get("match", key), func(r rune) bool { return r == ';' }))
	}
	autoconnect := s.get("connection", "autoconnect")
	p := Profile{
		Manager: NetworkManager, File: file, Kind: cmp.Or(keyfileKinds[kind], Other),
		ID: cmp.Or(s.get("connection", "id"), path.Base(file)), UUID: s.get("connection", "uuid"),
		Match:  Match{Names: globs("interface-name"), Drivers: globs("driver"), Paths: globs("path"), MACs: wired("mac-address").mac()},
		Master: s.get("connection", "master", "controller"),
		Lower:  strings.Fields(s.get(kind, "parent")),
		AtBoot: autoconnect == "" || isTrue(autoconnect),
	}
	if name := s.get("connection", "interface-name"); name != "" {
		p.Match.Names = Globs{name}
	}
	if cloned := canonicalMAC(wired("cloned-mac-address").value); strings.Contains(cloned, ":") {
		p.AssignedMAC = cloned
	}
	p.DHCP = p.Master == "" && cmp.Or(s.get("ipv4", "method"), "auto") == "auto"
	for _, one := range s {
		key := strings.TrimRight(one.key, "0123456789")
		if (one.section == "ipv4" || one.section == "ipv6") && (key == "address" || key == "addresses") {
			// Both address/24,gateway and the older address;24;gateway are in use.
			parts := append(strings.FieldsFunc(one.value, func(r rune) bool { return r == ',' || r == ';' }), "", "")
			if strings.Contains(parts[1], ".") || strings.Contains(parts[1], ":") {
				parts[1] = ""
			}
			p.addAddress(parts[0], parts[1])
		}
	}
	p.markAutomatic(p.ID, s.get("connection", "autoconnect-priority"))
	return []Profile{p}, nil
}

// keyfileGlobs drops the marks for an optional and a mandatory pattern.
func keyfileGlobs(patterns []string) Globs {
	var globs Globs
	for _, pattern := range patterns {
		globs = append(globs, strings.TrimLeft(pattern, "|& "))
	}
	return globs
}

// markAutomatic goes by the priority too, because the name is translated. Once
// someone has given such a profile an address, it is theirs. Red Hat's installer
// leaves that priority as well, on profiles that it names after their cards.
func (p *Profile) markAutomatic(name, priority string) {
	made := priority == "-999" && name != p.Match.Name() || strings.HasPrefix(strings.ToLower(name), "wired connection")
	p.Automatic = made && p.DHCP && len(p.Addresses) == 0
}
