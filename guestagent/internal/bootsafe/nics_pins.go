//go:build linux

package bootsafe

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/linux/netconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// pinsFile is a udev rule and not a systemd .link file, which would hide the
// other settings of any .link file that the card already has. It comes after
// Red Hat's 60-net.rules and 70-persistent-net.rules, and so overrides them,
// and before the rules that make up a name for a card that has none.
const pinsFile = "/etc/udev/rules.d/70-vmprep-net.rules"

// pinNames ties names to MAC addresses: for virtio every name that is known,
// and otherwise only those that the cards would not get anyway.
func (p *plan) pinNames(n *network) error {
	var nics []NIC
	var renames []string
	final := false
	for _, c := range n.cards {
		nic := c.NIC
		if nic.Name = p.nameToPin(n, c); nic.Name != "" {
			if err := n.checkNameIsFree(c, nic.Name); err != nil {
				return err
			}
			overridden, err := n.checkRivalRules(c, nic.Name)
			if err != nil {
				return err
			}
			final = final || overridden
		}
		if c.renamed() {
			renames = append(renames, fmt.Sprintf("%s to %s", c.name, c.MAC))
			p.checkEarlyNetwork(n, c)
		}
		nics = append(nics, nic)
	}
	pins, err := choosePins(nics, n.udev)
	if err != nil {
		return err
	}
	if len(pins) > 0 && p.sys.Resolve(pinsFile) == "/dev/null" {
		return fault.New(nicName, "%s is masked, so no name can be pinned", pinsFile).Then("remove that link, and run the prep again")
	}
	summary, write := "pinned network names to MAC addresses", bootconf.UdevPins
	if len(renames) > 0 {
		summary += " (" + strings.Join(renames, ", ") + ")"
	}
	if final {
		write = bootconf.FinalUdevPins
	}
	return p.sys.Edit(pinsFile, summary, func(data []byte) ([]byte, error) { return write(data, pins), nil })
}

func (p *plan) nameToPin(n *network, c *card) string {
	// cloud-init renames cards at each boot, and not all its formats leave a rule behind.
	orphaned := c.name != "" && c.want != nil && c.want.records(c.MAC) && p.stoppedCloudInit() &&
		!slices.ContainsFunc(n.NameRules, func(r netconf.NameRule) bool { return r.Name == c.name && c.fitsRule(r) })
	if p.virtio || c.renamed() || orphaned && n.udev {
		return cmp.Or(c.name, c.current)
	}
	return ""
}

// checkNameIsFree refuses a name that another card keeps, or holds for a time:
// the initramfs names the cards before the pins are read.
func (n *network) checkNameIsFree(c *card, name string) error {
	for _, o := range n.cards {
		pinned := slices.ContainsFunc(n.NameRules, func(r netconf.NameRule) bool { return r.Udev && r.Name == name && o.fitsRule(r) })
		if o != c && (cmp.Or(o.name, o.current) == name || o.current == name && !pinned && name != c.kernelName) {
			return fault.New(nicName, "%s should be called %s, and udev cannot take that name from %s", c, name, o).
				Then("exchange the two cards' PCI addresses in the VM's definition, or give each another name with nic_names")
		}
	}
	return nil
}

// checkRivalRules reports whether a later udev rule could override a pin, and
// fails if an earlier one forbids it.
func (n *network) checkRivalRules(c *card, name string) (overridden bool, err error) {
	for _, r := range n.NameRules {
		switch order := strings.Compare(path.Base(r.File), path.Base(pinsFile)); {
		case !r.Udev || r.Name == name || !r.Match.AllowsMAC(c.MAC):
		case order > 0:
			overridden = true
		case order < 0 && r.Final && c.fitsRule(r):
			return false, fault.New(nicName, "%s should be called %s, and %s has the last word with NAME:=%q", c, name, r.File, r.Name).
				Then("remove that rule, and run the prep again")
		}
	}
	return overridden, nil
}

// checkEarlyNetwork warns of a name that is needed before the pins can be read.
func (p *plan) checkEarlyNetwork(n *network, c *card) {
	named := slices.ContainsFunc(n.args.NameRules, func(r netconf.NameRule) bool { return r.Name == c.name && r.Match.HasMAC(c.MAC) })
	if slices.Contains(n.args.Early, c.name) && !named {
		p.warn(fault.New(nicName, "the kernel's command line brings up %s in the initramfs, where %s may not have that name yet", c.name, c).
			Then("if the guest needs the network that early, put ifname=%s:%s on that line", c.name, c.MAC))
	}
}

// choosePins takes every card, with the name to pin or with none.
func choosePins(nics []NIC, udev bool) ([]bootconf.Pin, error) {
	var pins []bootconf.Pin
	for i, nic := range bySlot(nics) {
		given := kernelName(i)
		switch {
		case nic.Name == "", !udev && nic.Name == given:
			continue
		case !udev:
			return nil, fault.New(nicName, "%s would become %s, and the guest has no udev to rename it", nic.Name, given).
				Then("install udev in the guest, or change its settings to say %s", given)
		case nic.Name != given && takenAtBoot(nic.Name, len(nics)):
			return nil, fault.New(nicName, "%s would become %s, and udev cannot swap two of the kernel's names", nic.Name, given).
				Then("give the cards PCI addresses in the order of their ethN names, in the VM's definition")
		case protocol.CheckNICName(nic.Name) != nil:
			return nil, fault.New(nicName, "the name %q cannot be put in a udev rule", nic.Name).
				Then("give the card a name of letters and digits")
		case nic.MAC == "":
			return nil, fault.New(nicName, "the permanent MAC address of %s is unknown", nic.Name).
				Then("give the card a MAC address in the VM's definition")
		case len(slices.DeleteFunc(slices.Clone(nics), func(o NIC) bool { return o.MAC != nic.MAC })) > 1:
			return nil, fault.New(nicName, "%s shares its MAC address with another card", nic.Name).
				Then("give each card an address of its own, or stay on platform 2")
		}
		pins = append(pins, bootconf.Pin{Name: nic.Name, MAC: nic.MAC})
	}
	return pins, nil
}

// takenAtBoot reports whether the kernel gives name to one of count cards.
func takenAtBoot(name string, count int) bool {
	for i := range count {
		if name == kernelName(i) {
			return true
		}
	}
	return false
}
