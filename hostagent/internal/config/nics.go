package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// A NICName says which name a Linux guest's network card is to have.
type NICName struct {
	MAC  MAC           `toml:"mac"`
	Name InterfaceName `toml:"name"`
}

// A MAC is a card's address, in lower case with colons.
type MAC struct{ Address string }

// UnmarshalText reads an address with colons, dashes, dots, spaces or nothing between its digits.
func (m *MAC) UnmarshalText(text []byte) error {
	parts := strings.FieldsFunc(string(text), func(r rune) bool { return strings.ContainsRune(":-. \t\u00a0", r) })
	for i, part := range parts {
		if len(parts) == 6 && len(part) == 1 {
			parts[i] = "0" + part
		}
	}
	octets, err := hex.DecodeString(strings.Join(parts, ""))
	if err != nil || len(octets) != 6 {
		return fmt.Errorf(`%q is not a MAC address, such as "52:54:00:12:34:56"`, text)
	}
	m.Address = net.HardwareAddr(octets).String()
	return nil
}

// An InterfaceName is one that Linux allows a card.
type InterfaceName struct{ Text string }

// UnmarshalText reads a name.
func (n *InterfaceName) UnmarshalText(text []byte) error {
	n.Text = strings.TrimSpace(string(text))
	return protocol.CheckNICName(n.Text)
}

// planNICNames sorts them, so that their order in the file makes no new disc.
func planNICNames(names []NICName) []protocol.NICName {
	var plan []protocol.NICName
	for _, n := range names {
		plan = append(plan, protocol.NICName{MAC: n.MAC.Address, Name: n.Name.Text})
	}
	slices.SortFunc(plan, func(a, b protocol.NICName) int { return strings.Compare(a.MAC, b.MAC) })
	return plan
}

func (c *Config) checkNICNames(file string) error {
	err := c.nicNamesMistake()
	if err == nil {
		return nil
	}
	text, _ := textfile.Read(file) // Without it the error only lacks its line.
	return fault.New(fault.InvalidInput, "%s%s: %w", file, textfile.Locate(text, err, (*Config).nicNamesMistake), err).
		Then(`give each card once, as nic_names = [{ mac = "52:54:00:12:34:56", name = "ens192" }]`)
}

func (c *Config) nicNamesMistake() error {
	for _, o := range c.VMs {
		for i, n := range o.NICNames {
			switch earlier := o.NICNames[:i]; {
			case n.MAC.Address == "":
				return fmt.Errorf("nic_names has no mac for the name %q", n.Name.Text)
			case n.Name.Text == "":
				return errors.New("nic_names has no name for " + n.MAC.Address)
			case slices.ContainsFunc(earlier, func(e NICName) bool { return e.MAC == n.MAC }):
				return fmt.Errorf("nic_names has %s twice", n.MAC.Address)
			case slices.ContainsFunc(earlier, func(e NICName) bool { return e.Name == n.Name }):
				return fmt.Errorf("nic_names gives two cards the name %q", n.Name.Text)
			}
		}
	}
	return nil
}
