//go:build linux

package bootsafe

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/netconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// nameNICs gives each network card the name that the guest's settings expect.
// docs/linux-network.md describes it.
func (p *plan) nameNICs(context.Context) error {
	if len(p.Facts.NICs) == 0 {
		return nil
	}
	n := p.readNetwork()
	n.pair(p.NICNames)

	p.reportUnread(n)
	p.reportUnpaired(n)
	p.checkHardwareMatches(n)
	if err := p.pinNames(n); err != nil {
		return err
	}
	for _, c := range n.cards {
		p.block(p.mendMACs(n, c))
	}
	for _, vlan := range n.Profiles {
		if vlan.Kind == netconf.VLAN && vlan.Live() && len(vlan.Match.MACs) == 1 && n.cardWith(vlan.Match.MACs[0].MAC) == nil {
			p.block(p.mendVLAN(n, vlan))
		}
	}
	return nil
}

// reportUnread blocks unless the operator has named every card, since the
// unread file could expect any name.
func (p *plan) reportUnread(n *network) {
	named := !slices.ContainsFunc(n.cards, func(c *card) bool { return !c.byOperator })
	for _, u := range n.Unread {
		finding := fault.New(nicName, "%s was not read, so the network cards that it expects are unknown: %w", u.File, u.Err).
			Then("repair or remove that file, or name every card with nic_names, and run the prep again")
		if u.Unused || named {
			p.warn(finding)
		} else {
			p.block(finding)
		}
	}
}

func (p *plan) reportUnpaired(n *network) {
	for _, setting := range p.NICNames {
		if n.cardWith(setting.MAC) == nil {
			p.warn(fault.New(nicName, "nic_names has %s, and the guest's cards are %s", setting.MAC, listOf(n.cards)).
				Then("correct the address in the host's config"))
		}
	}
	cards, wants := n.freeCards(), n.openWants(n.wants)
	if len(cards) > 0 && len(wants) > 0 {
		p.block(fault.New(nicName, "the network settings expect %s, and it is not certain how that goes with %s", listOf(wants), listOf(cards)).
			Then("check which card is on which network, put the pairs in a [[vm]] table of the host's config, as `%s`, and run the prep again",
				nicNamesLine(p.NICNames, cards, wants)))
		return
	}
	// The operator's name may be a slip that leaves a card with no settings.
	idle := slices.ContainsFunc(n.cards, func(c *card) bool { return c.byOperator && c.want == nil })
	for _, w := range wants {
		lost := "those settings"
		if addresses := w.addresses(); len(addresses) > 0 {
			lost = addresses[0].String()
		} else if w.static() {
			lost = "that port of its bond, bridge or VLAN"
		}
		if w.static() || idle {
			p.warn(fault.New(nicName, "no network card is left for %s, so the guest will not have %s", w, lost).
				Then("if those settings are still wanted, add a card to the VM, or give one the name %s with nic_names", w.label))
		}
	}
}

// nicNamesLine adds a guess to the operator's setting. It pairs in order, as
// most imports keep the order of the cards.
func nicNamesLine(setting []protocol.NICName, cards []*card, wants []*want) string {
	setting = slices.Clone(setting)
	for i := range min(len(cards), len(wants)) {
		setting = append(setting, protocol.NICName{MAC: cmp.Or(cards[i].MAC, "MAC"), Name: wants[i].label})
	}
	var pairs []string
	for _, s := range setting {
		pairs = append(pairs, fmt.Sprintf("{ mac = %q, name = %q }", s.MAC, s.Name))
	}
	return "nic_names = [" + strings.Join(pairs, ", ") + "]"
}

func listOf[T fmt.Stringer](items []T) string {
	var words []string
	for _, item := range items {
		words = append(words, item.String())
	}
	return strings.Join(words, " and ")
}

// checkHardwareMatches finds the settings that pick a card by its driver or PCI
// path, and would pick none at the next boot. No name can mend that.
func (p *plan) checkHardwareMatches(n *network) {
	for _, profile := range n.live {
		m := profile.Match
		if len(m.Drivers)+len(m.Paths) == 0 {
			continue
		}
		var now, next, needed bool
		for _, c := range n.cards {
			mine := c.want != nil && c.want.has(profile)
			meant := mine || m.AllowsMAC(c.MAC) && c.mayBeCalled(m.Names)
			now, next = now || meant && c.hasHardware(m, false), next || meant && c.hasHardware(m, p.virtio)
			needed = needed || mine || meant && !c.settled && (profile.Static() || !n.serves(c))
		}
		problem := "which fits none of the guest's cards"
		if now {
			problem = "which would not work on virtio"
		}
		if !next && (now || needed) {
			p.block(hardwareFinding(profile.File, m, problem))
		}
	}
	for _, c := range n.cards {
		if r := c.sharedRule; p.virtio && r != nil && c.name == "" && !c.hasHardware(r.Match, true) {
			p.block(hardwareFinding(r.File, r.Match, "which would not work on virtio"))
		}
	}
}

func hardwareFinding(file string, m netconf.Match, problem string) error {
	by := "driver: " + strings.Join(m.Drivers, ", ")
	if len(m.Drivers) == 0 {
		by = "path: " + strings.Join(m.Paths, ", ")
	}
	return fault.New(nicName, "%s matches a network card by `%s`, %s", file, by, problem).
		Then("match the card by its name or MAC address, and run the prep again")
}

// mendMACs puts c's address where its settings still have that of the card
// which it replaced. Under the right name alone they would not apply.
func (p *plan) mendMACs(n *network, c *card) error {
	if c.want == nil || c.MAC == "" {
		return nil
	}
	stale := n.staleMACs(c)
	if slices.ContainsFunc(stale, func(r netconf.RecordedMAC) bool { return r.MAC != stale[0].MAC }) {
		return fault.New(nicName, "the settings for %s have several MAC addresses, and none is that of %s", c.want, c).
			Then("remove the profiles that are out of date, and run the prep again")
	}
	if len(stale) > 0 || c.renamed() {
		stale = append(stale, n.staleReservation(c)...)
	}
	for _, old := range stale {
		if err := p.replaceMAC(old, c.want.label, c); err != nil {
			return err
		}
	}
	return nil
}

func (p *plan) replaceMAC(old netconf.RecordedMAC, device string, c *card) error {
	summary := fmt.Sprintf("changed the MAC address of %s from %s to %s", device, old.MAC, c.MAC)
	return p.sys.Edit(old.File, summary, func(data []byte) ([]byte, error) {
		data, err := netconf.ReplaceMAC(data, old, c.MAC)
		if err != nil {
			return nil, fault.New(nicName, "%w", err).Then("change that address to %s, and run the prep again", c.MAC)
		}
		return data, nil
	})
}

// mendVLAN deals with a VLAN that knows its card by an address that is gone.
func (p *plan) mendVLAN(n *network, vlan netconf.Profile) error {
	old := vlan.Match.MACs[0]
	i := slices.IndexFunc(n.cards, func(c *card) bool {
		replaces := c.want != nil && c.want.records(old.MAC) || len(n.cards) == 1 && len(vlan.Lower) == 0
		return c.MAC != "" && (replaces || slices.Contains(vlan.Lower, cmp.Or(c.name, c.current)))
	})
	if i < 0 {
		return fault.New(nicName, "the VLAN in %s is for the card %s, which the guest does not have", vlan.File, old.MAC).
			Then("put the address of the right card there, and run the prep again")
	}
	return p.replaceMAC(old, vlan.ID, n.cards[i])
}

// staleMACs returns the addresses that keep c's profiles from applying to it.
// Beside a profile that is as good and does apply, they are only leftovers.
func (n *network) staleMACs(c *card) []netconf.RecordedMAC {
	var working, stale []netconf.Profile
	for _, p := range c.want.profiles {
		switch {
		case !p.Match.AllowsMAC(c.MAC):
			stale = append(stale, p)
		case !p.Secondary:
			working = append(working, p)
		}
	}
	if slices.ContainsFunc(working, func(p netconf.Profile) bool { return p.Match.HasMAC(c.MAC) }) {
		return nil // It was written for this very card, and the others for another.
	}
	var macs []netconf.RecordedMAC
	for _, p := range stale {
		if len(working) == 0 || p.Static() && !slices.ContainsFunc(working, netconf.Profile.Static) {
			gone := slices.IndexFunc(p.Match.MACs, func(r netconf.RecordedMAC) bool { return n.cardWith(r.MAC) == nil })
			macs = append(macs, p.Match.MACs[max(gone, 0)])
		}
	}
	return macs
}

// staleReservation returns the address in a rule that keeps c's name for a card that is gone.
func (n *network) staleReservation(c *card) []netconf.RecordedMAC {
	var found []netconf.RecordedMAC
	for _, r := range n.NameRules {
		switch {
		case r.Name != c.name || r.File == pinsFile || len(r.Match.MACs) != 1:
		case r.Match.HasMAC(c.MAC):
			return nil
		case found == nil && n.cardWith(r.Match.MACs[0].MAC) == nil:
			found = r.Match.MACs
		}
	}
	return found
}
