package netconf

import (
	"cmp"
	"fmt"
	"slices"
)

var netplanKinds = map[string]Kind{
	"ethernets": Ethernet, "bonds": Bond, "bridges": Bridge, "vlans": VLAN,
	"wifis": Other, "modems": Other, "tunnels": Other, "vrfs": Other, "dummy-devices": Other, "virtual-ethernets": Other,
	"nm-devices": Other,
}

// netplan holds the definitions read so far. A later file adds to a
// definition's lists, and replaces its other settings.
type netplan struct{ definitions []*definition }

type definition struct {
	Profile
	matches, dhcp4, dhcp6 bool
	setName               string
	// What NetworkManager calls the profile, where it stores its own in netplan.
	connection, priority string
}

// read merges one file into those before it.
func (n *netplan) read(file string, data []byte) error {
	root, err := parseYAML(data)
	if err != nil {
		return err
	}
	for key, value := range root.entries() {
		if key != "network" {
			return fmt.Errorf("it has the key %q, where netplan allows only \"network\"", key)
		}
		if err := checkSections(value); err != nil {
			return err
		}
		n.merge(file, value)
	}
	return nil
}

// checkSections finds the mistakes that would hide a device, such as a wrong indent.
func checkSections(network node) error {
	if len(network.items()) > 0 {
		return fmt.Errorf("line %d is not a mapping", network.Line)
	}
	for section, devices := range network.entries() {
		switch {
		case netplanKinds[section] != "" && len(devices.items()) > 0:
			return fmt.Errorf("line %d is not a mapping", devices.Line)
		case netplanKinds[section] == "" && !slices.Contains([]string{"version", "renderer", "openvswitch"}, section):
			return fmt.Errorf("netplan has no section %q", section)
		}
	}
	return nil
}

func (n *netplan) merge(file string, network node) {
	for section, devices := range network.entries() {
		kind := netplanKinds[section]
		if kind == "" {
			continue
		}
		for id, device := range devices.entries() {
			if id == "renderer" {
				continue
			}
			i := slices.IndexFunc(n.definitions, func(d *definition) bool { return d.ID == id })
			if i < 0 {
				i = len(n.definitions)
				n.definitions = append(n.definitions, &definition{Profile: Profile{Manager: Netplan, File: file, ID: id, Kind: kind, AtBoot: true}})
			}
			n.definitions[i].merge(file, device)
		}
	}
}

func (d *definition) merge(file string, device node) {
	for key, value := range device.entries() {
		switch key {
		case "match":
			d.mergeMatch(file, value)
		case "set-name":
			d.setName = value.Value
		case "macaddress":
			d.AssignedMAC = canonicalMAC(value.Value)
		case "dhcp4":
			d.dhcp4 = isTrue(value.Value)
		case "dhcp6":
			d.dhcp6 = isTrue(value.Value)
		case "activation-mode":
			d.AtBoot = false
		case "interfaces":
			d.Lower = append(d.Lower, value.values()...)
		case "link":
			d.Lower = value.values()
		case "networkmanager":
			passed := value.get("passthrough")
			d.connection, d.priority = value.get("name").Value, passed.get("connection.autoconnect-priority").Value
			d.AtBoot = d.AtBoot && passed.get("connection.autoconnect").Value != "false"
		case "addresses":
			for _, item := range value.items() {
				d.addAddress(item.Value, "")
				for address := range item.entries() { // One with a label or a lifetime.
					d.addAddress(address, "")
				}
			}
		}
	}
}

func (d *definition) mergeMatch(file string, match node) {
	d.matches, d.File = true, file
	if name := match.get("name"); name.present() {
		d.Match.Names = name.values()
	}
	if driver := match.get("driver"); driver.present() {
		d.Match.Drivers = driver.values()
	}
	if mac := match.get("macaddress"); mac.present() {
		d.Match.MACs = mac.mac(file)
	}
}

func (n *netplan) result() (profiles []Profile, rules []NameRule) {
	for _, d := range n.definitions {
		p := d.Profile
		if d.setName != "" && d.matches {
			rules = append(rules, NameRule{File: p.File, Name: d.setName, Match: p.Match})
		}
		if d.setName != "" || !d.matches {
			p.Match.Names = Globs{cmp.Or(d.setName, d.ID)}
		}
		// People list the loopback, and devices that something else makes, as ethernets.
		if p.Kind == Ethernet && !d.matches {
			p.Kind = kindOf(d.ID)
		}
		p.DHCP = d.dhcp4 || d.dhcp6
		p.markAutomatic(d.connection, d.priority)
		profiles = append(profiles, p)
	}
	return profiles, rules
}
