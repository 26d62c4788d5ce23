//go:build linux

package bootsafe

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/netconf"
)

// A NIC is a network card.
type NIC struct {
	Name   string // Empty for a stopped guest, whose names cannot be known.
	MAC    string // The card's own address, or empty if that is unknown.
	Driver string // Empty if that is unknown.
	// Slot sorts the cards in the order that the kernel will find them. It is a
	// path, with the card's PCI address in it if that is known.
	Slot string
}

const virtioNet = "virtio_net"

var (
	// emulatedDrivers are those of the cards that platform 3 replaces. A card
	// that is passed through from the host stays as it is.
	emulatedDrivers = []string{"e1000", "e1000e", "e100", "igb", "vmxnet3", "8139cp", "8139too", "pcnet32", "ne2k-pci", "ne2k_pci", "tulip"}
	udevDaemons     = []string{"/lib/systemd/systemd-udevd", "/usr/lib/systemd/systemd-udevd", "/sbin/udevd"}
	// usualNames, the first card's on QEMU's two machine types, stand for any.
	usualNames = []string{"ens3", "enp1s0"}
	// Masking one of these is the other way to say net.ifnames=0.
	namePolicyFiles = []string{
		"/etc/udev/rules.d/80-net-setup-link.rules", "/etc/udev/rules.d/80-net-name-slot.rules", "/etc/systemd/network/99-default.link",
	}
)

// A network is a guest's cards beside its settings.
type network struct {
	netconf.Config
	args netconf.KernelArgs
	udev bool

	cards []*card
	// live has the profiles for cards that the next boot will try to apply.
	live []netconf.Profile
	// wants are the cards that those expect. weakWants are paired only with
	// cards that would otherwise have no settings, and raise no doubt.
	wants, weakWants []*want
}

// A card is a NIC, and what has been decided about it.
type card struct {
	NIC
	kernelName string
	// current is its name at the next boot if nothing changes, or "" if that is
	// not certain. guesses are the names that udev could make up for it.
	current string
	guesses []string
	// sharedRule names one of several cards, of which this is one.
	sharedRule *netconf.NameRule

	// settled means that the card is spoken for, by want or by a profile that needs no name.
	settled, byOperator bool
	want                *want
	// name is the one that it must have, or "" if any will do.
	name string
}

func (c *card) String() string {
	if c.Name == "" {
		return "the card " + cmp.Or(c.MAC, "of unknown address")
	}
	return fmt.Sprintf("the card %s (%s)", c.Name, cmp.Or(c.MAC, "address unknown"))
}

func (c *card) renamed() bool { return c.name != "" && c.name != c.current }

func (p *plan) readNetwork() *network {
	n := &network{Config: netconf.Load(p.sys), args: p.kernelArgs(), udev: slices.ContainsFunc(udevDaemons, p.sys.Exists)}
	kernelNames := n.args.KernelNames || !slices.ContainsFunc(udevDaemons[:2], p.sys.Exists) ||
		slices.ContainsFunc(namePolicyFiles, func(name string) bool {
			return p.sys.Resolve(name) == "/dev/null" || p.sys.Exists(name) && p.sys.Value(name) == ""
		})

	for i, nic := range bySlot(p.Facts.NICs) {
		c := &card{NIC: nic, kernelName: kernelName(i), current: nic.Name}
		if c.guesses = nic.predictableNames(); kernelNames {
			c.guesses = []string{c.kernelName}
		}
		n.cards = append(n.cards, c)
	}
	for _, c := range n.cards {
		n.findCurrentName(c)
	}
	for _, profile := range n.Profiles {
		if profile.Kind == netconf.Ethernet && profile.Live() {
			n.live = append(n.live, n.forEachCard(profile)...)
		}
	}
	return n
}

// forEachCard splits a profile that lists several cards, as networkd's do for the
// ports of a bond. A list with an address is of other names for one card.
func (n *network) forEachCard(p netconf.Profile) (each []netconf.Profile) {
	names := p.Match.Names
	literal := !slices.ContainsFunc(names, func(name string) bool { return strings.ContainsAny(name, "*?[!") })
	fits := slices.ContainsFunc(n.cards, func(c *card) bool { return c.gets(p) })
	switch one := p; {
	case len(p.Addresses) > 0, fits && !p.Stacked:
	case len(p.Match.MACs) > 1 && p.Manager == netconf.Networkd:
		for i := range p.Match.MACs {
			one.Match.MACs = p.Match.MACs[i : i+1]
			each = append(each, one)
		}
		return each
	case len(names) > 1 && len(names) <= len(n.cards) && literal:
		for i := range names {
			one.Match.Names = names[i : i+1]
			each = append(each, one)
		}
		return each
	}
	return []netconf.Profile{p}
}

// kernelArgs are the running kernel's, or else those in the boot menus.
func (p *plan) kernelArgs() (args netconf.KernelArgs) {
	if p.Facts.running() {
		args.Read("/proc/cmdline", p.Facts.Cmdline)
		return args
	}
	for _, m := range p.usedMenus() {
		for _, e := range m.entries {
			args.Read(m.path, e.Args)
		}
	}
	return args
}

func bySlot(nics []NIC) []NIC {
	return slices.SortedStableFunc(slices.Values(nics), func(a, b NIC) int { return strings.Compare(a.Slot, b.Slot) })
}

// kernelName is right for cards of one driver, which the kernel numbers by slot.
func kernelName(place int) string { return fmt.Sprint("eth", place) }

func (n *network) findCurrentName(c *card) {
	if !n.udev {
		c.current = cmp.Or(c.Name, c.kernelName)
		return
	}
	for _, r := range slices.Concat(n.NameRules, n.args.NameRules) {
		if !c.fitsRule(r) {
			continue
		}
		switch {
		case c.Name != "" && r.File != pinsFile:
			// A running card shows what the rules made of it. Only a pin may be newer.
		case slices.ContainsFunc(n.cards, func(o *card) bool { return o != c && o.fitsRule(r) }):
			c.sharedRule = &r
		default:
			c.current = r.Name
		}
		return
	}
}

func (c *card) fitsRule(r netconf.NameRule) bool {
	return !r.Uncertain && r.Match.AllowsMAC(c.MAC) && r.Match.Names.Allow(c.kernelName) && c.hasHardware(r.Match, false)
}

// hasHardware reports whether c has the driver and the path that m asks for,
// now or after the move to virtio. The move keeps its PCI address.
func (c *card) hasHardware(m netconf.Match, virtio bool) bool {
	// Only a pattern for any slot can be sure of an unknown one.
	driver, path := c.Driver, "pci-ffff:ff:ff.f"
	if address, ok := c.pci(); ok {
		path = "pci-" + address.String()
	}
	if virtio && slices.Contains(emulatedDrivers, driver) {
		driver = virtioNet
	}
	return (driver == "" || m.Drivers.Allow(driver)) && m.Paths.Allow(path)
}

// mayBeCalled reports whether the name that c is to have could be among names.
func (c *card) mayBeCalled(names netconf.Globs) bool {
	switch {
	case c.name != "" || c.current != "":
		return names.Allow(cmp.Or(c.name, c.current))
	case len(c.guesses) > 0:
		return slices.ContainsFunc(c.guesses, names.Allow)
	}
	return netconf.Match{Names: names}.Name() == "" && slices.ContainsFunc(usualNames, names.Allow)
}

// isSurelyCalled is [card.mayBeCalled] for every name that c could get.
func (c *card) isSurelyCalled(names netconf.Globs) bool {
	guesses := c.guesses
	if len(guesses) == 0 {
		guesses = usualNames
	}
	return c.mayBeCalled(names) && (c.name != "" || c.current != "" || !slices.ContainsFunc(guesses, func(name string) bool { return !names.Allow(name) }))
}

// gets reports whether a profile would apply to c on today's hardware.
func (c *card) gets(p netconf.Profile) bool {
	return p.Match.AllowsMAC(c.MAC) && c.mayBeCalled(p.Match.Names) && c.hasHardware(p.Match, false)
}

// serves reports whether somebody's profile applies to c.
func (n *network) serves(c *card) bool {
	return slices.ContainsFunc(n.live, func(p netconf.Profile) bool { return !p.Automatic && c.gets(p) })
}

func (n *network) cardWith(mac string) *card {
	if i := slices.IndexFunc(n.cards, func(c *card) bool { return c.MAC == mac }); i >= 0 {
		return n.cards[i]
	}
	return nil
}

type pciAddress struct{ domain, bus, slot, function int }

const pciFormat = "%04x:%02x:%02x.%x"

func (a pciAddress) String() string {
	return fmt.Sprintf(pciFormat, a.domain, a.bus, a.slot, a.function)
}

func (nic NIC) pci() (a pciAddress, ok bool) {
	for _, part := range slices.Backward(strings.Split(nic.Slot, "/")) {
		if _, err := fmt.Sscanf(part, pciFormat, &a.domain, &a.bus, &a.slot, &a.function); err == nil {
			return a, true
		}
	}
	return a, false
}

// predictableNames are those that systemd derives from a card's PCI address.
func (nic NIC) predictableNames() []string {
	a, ok := nic.pci()
	if !ok {
		return nil
	}
	var function string
	if a.function > 0 {
		function = fmt.Sprint("f", a.function)
	}
	names := []string{fmt.Sprintf("enp%ds%d%s", a.bus, a.slot, function)}
	if a.slot > 0 {
		names = append(names, fmt.Sprintf("ens%d%s", a.slot, function))
	}
	return names
}
