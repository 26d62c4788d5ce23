package netconf

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// interfaces is /etc/network/interfaces with the files that it includes, as
// ifupdown, ifupdown2, ifupdown-ng and BusyBox read them.
type interfaces struct {
	stanzas []*stanza
	// started has the words after auto and allow-hotplug.
	started settings
}

// A stanza is an iface line and its options, whose keys have dashes for underscores.
type stanza struct {
	file, name, method, template string
	options                      settings
}

// An include is a source or source-directory line.
type include struct {
	pattern string
	// directory limits the files to those that run-parts would run.
	directory bool
}

// read adds one file, and returns what that includes.
func (in *interfaces) read(file string, data []byte) ([]include, error) {
	if !isText(data) {
		return nil, errNotText
	}
	var includes []include
	var current *stanza
	for n, line := range logicalLines(data, "#", true) {
		words := strings.Fields(line)
		// ifupdown has no comments at the ends of lines, but people write them.
		if i := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); i > 0 {
			words = words[:i]
		}
		switch key, args := words[0], words[1:]; {
		case key == "iface", key == "interface", key == "template":
			if len(args) == 0 {
				return nil, fmt.Errorf("line %d names no interface", n)
			}
			current = newStanza(file, args)
			in.stanzas = append(in.stanzas, current)
		case key == "auto", key == "allow-auto", key == "allow-hotplug", key == "allow-ovs":
			for _, name := range args {
				in.started = append(in.started, setting{value: name, file: file, line: n})
			}
		case key == "source", key == "source-directory", key == "source-dir":
			for _, pattern := range args {
				if pattern = strings.Trim(pattern, `"'`); !path.IsAbs(pattern) {
					pattern = path.Join(path.Dir(file), pattern)
				}
				includes = append(includes, include{pattern, key != "source"})
			}
		case key == "mapping":
			current = &stanza{}
		case key == "rename", key == "no-auto-down", key == "no-scripts", strings.HasPrefix(key, "allow-"):
		case current == nil:
			return nil, fmt.Errorf("line %d has an option outside any iface stanza", n)
		default:
			current.options = append(current.options, setting{key: strings.ReplaceAll(key, "_", "-"), value: strings.Join(args, " ")})
		}
	}
	return includes, nil
}

func newStanza(file string, args []string) *stanza {
	s := &stanza{file: file, name: args[0]}
	if i := slices.Index(args, "inherits"); i > 0 && i+1 < len(args) {
		s.template, args = args[i+1], args[:i]
	}
	if len(args) > 2 {
		s.method = args[2]
	}
	return s
}

func (in *interfaces) profiles() []Profile {
	var profiles []Profile
	for _, s := range in.stanzas {
		options := s.options
		for _, template := range in.stanzas {
			if template.name == s.template {
				options = slices.Concat(template.options, options)
			}
		}
		p := s.profile(options)
		for _, start := range in.started {
			// eth0=home starts the stanza home on the device eth0.
			device, logical, mapped := strings.Cut(start.value, "=")
			switch {
			case !mapped && device == s.name:
				p.AtBoot = true
			case mapped && logical == s.name:
				p.AtBoot, p.Match = true, deviceMatch(start, device)
			}
		}
		profiles = append(profiles, p)
	}
	return profiles
}

// deviceMatch reads a device's name, or a pattern such as /eth* or mac/52:54:00:00:00:01.
func deviceMatch(at setting, device string) Match {
	parts := strings.Split(device, "/")
	switch {
	case len(parts) == 1:
		return named(device)
	case parts[0] == "" || parts[0] == "name":
		return named(parts[1])
	case parts[0] == "mac" && !strings.ContainsAny(parts[1], "*?["):
		return Match{MACs: recordMAC(at.file, at.line, parts[1])}
	}
	return Match{}
}

// ifupdownLowers are the options that list what a device is built on.
var ifupdownLowers = []struct {
	key  string
	kind Kind
}{
	{"bond-slaves", Bond}, {"slaves", Bond}, {"bond-members", Bond}, {"ovs-bonds", Bond},
	{"bridge-ports", Bridge}, {"ovs-ports", Bridge}, {"vlan-raw-device", VLAN},
}

func (s *stanza) profile(options settings) Profile {
	device, _, alias := strings.Cut(s.name, ":")
	p := Profile{
		Manager: Ifupdown, File: s.file, ID: s.name, Kind: kindOf(device), Match: named(device), Secondary: alias,
		AssignedMAC: canonicalMAC(strings.TrimPrefix(options.get("", "hwaddress"), "ether ")),
		Master:      options.get("", "bond-master", "ovs-bridge"),
		DHCP:        s.method == "dhcp" || s.method == "bootp",
	}
	if !slices.Contains([]string{"", "static", "dhcp", "bootp", "manual", "auto", "ipv4ll"}, s.method) {
		p.Kind = Other
	}
	for _, o := range options {
		switch {
		case o.key == "address":
			p.addAddress(o.value, options.get("", "netmask"))
		case o.key == "use" && o.value == "dhcp":
			p.DHCP = true
		case o.key == "bond-mode" && p.Master == "":
			p.Kind = Bond
		case o.key == "pre-up" && makesDevice(o.value, device), o.key == "ovs-type" && o.value == "OVSIntPort", o.key == "vrf-table", o.key == "link-type":
			p.Kind = Other
		}
	}
	for _, lower := range ifupdownLowers {
		if names := strings.Fields(options.get("", lower.key)); len(names) > 0 {
			p.Kind = lower.kind
			// What follows these words is not a list of names.
			if end := slices.IndexFunc(names, func(w string) bool { return w == "none" || w == "all" || w == "regex" || w == "glob" }); end >= 0 {
				names = names[:end]
			}
			p.Lower = append(p.Lower, names...)
		}
	}
	if parent := vlanParent(device); len(p.Lower) == 0 && parent != "" {
		p.Lower = []string{parent}
	}
	return p
}

// makesDevice reports whether a command creates the stanza's own device.
func makesDevice(command, device string) bool {
	return slices.ContainsFunc([]string{"link add", "tuntap add", "tunnel add", "addbr", "tunctl"}, func(verb string) bool {
		_, rest, _ := strings.Cut(command, verb)
		words := strings.Fields(rest[:strings.IndexAny(rest+";", ";&|")])
		for i, word := range words {
			// After "link" comes the device that the new one is built on.
			if word = strings.Trim(word, `"{}$`); (word == device || word == "IFACE") && (i == 0 || words[i-1] != "link") {
				return true
			}
		}
		return false
	})
}
