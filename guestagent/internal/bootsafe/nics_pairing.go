//go:build linux

package bootsafe

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/netconf"
	"github.com/vmprep/vmprep/protocol"
)

// A want is a card that the guest's settings expect.
type want struct {
	// name is empty if they know it only by its MAC address.
	name string
	// label is what the operator calls it: its name, or else its profile's.
	label    string
	profiles []netconf.Profile
	card     *card
}

func (w *want) String() string { return fmt.Sprintf("%s (in %s)", w.label, w.profiles[0].File) }

func (w *want) has(p netconf.Profile) bool {
	return slices.ContainsFunc(w.profiles, func(o netconf.Profile) bool { return o.File == p.File && o.ID == p.ID })
}

func (w *want) records(mac string) bool {
	return slices.ContainsFunc(w.profiles, func(p netconf.Profile) bool { return p.Match.HasMAC(mac) })
}

func (w *want) static() bool { return slices.ContainsFunc(w.profiles, netconf.Profile.Static) }

// rejects reports whether w's own profiles are all for other MAC addresses than c's.
func (w *want) rejects(c *card) bool {
	own := slices.DeleteFunc(slices.Clone(w.profiles), func(p netconf.Profile) bool { return p.Secondary })
	return len(own) > 0 && !slices.ContainsFunc(own, func(p netconf.Profile) bool { return p.Match.AllowsMAC(c.MAC) })
}

func (w *want) addresses() (all []netip.Prefix) {
	for _, p := range w.profiles {
		all = append(all, p.Addresses...)
	}
	return all
}

// pair decides which card is which, from the best evidence to the weakest.
func (n *network) pair(setting []protocol.NICName) {
	n.findWants()
	n.pairByOperator(setting)
	n.keepWorkingCards()
	n.pairWhere(n.wants, func(c *card, w *want) bool { return w.records(c.MAC) })
	n.pairWhere(n.wants, n.wasCalled)
	n.pairWhere(n.wants, func(c *card, w *want) bool { return isCalled(c, w) && !w.rejects(c) })
	n.pairBySlots()
	n.settleByPatterns()
	if slices.ContainsFunc(n.Unread, func(u netconf.Unread) bool { return !u.Unused }) {
		return // What is left over may not be all that is wanted.
	}
	n.pairIfOnly(n.freeCards(), n.openWants(n.wants))
	if len(n.openWants(n.wants)) > 0 {
		return
	}
	n.pairWhere(n.weakWants, func(c *card, w *want) bool { return !n.serves(c) && (isCalled(c, w) || isLikelyCalled(c, w)) })
	n.pairIfOnly(slices.DeleteFunc(n.freeCards(), n.serves), n.openWants(n.weakWants))
}

// pairBySlots gives a stopped guest's cards the names that udev would make up for
// them. Other hardware had such names too, so that counts only if it leaves no
// card beside a want, and no address behind for the sake of DHCP.
func (n *network) pairBySlots() {
	guessed := n.freeCards()
	n.pairWhere(n.wants, func(c *card, w *want) bool { return isLikelyCalled(c, w) && !w.rejects(c) })
	guessed = slices.DeleteFunc(guessed, func(c *card) bool { return !c.settled })
	open := n.openWants(n.wants)
	onlyDHCP := slices.ContainsFunc(guessed, func(c *card) bool { return !c.want.static() })
	if len(open) > 0 && len(n.freeCards()) > 0 || onlyDHCP && slices.ContainsFunc(open, (*want).static) {
		for _, c := range guessed {
			c.want.card = nil
			c.settled, c.want, c.name = false, nil, ""
		}
	}
}

func (n *network) findWants() {
	add := func(wants *[]*want, name, label string, p netconf.Profile) {
		i := slices.IndexFunc(*wants, func(w *want) bool {
			if name != "" {
				return w.name == name
			}
			return w.name == p.ID || w.records(p.Match.MACs[0].MAC)
		})
		if i < 0 {
			i, *wants = len(*wants), append(*wants, &want{name: name, label: label})
		}
		(*wants)[i].profiles = append((*wants)[i].profiles, p)
	}
	var unnamed []netconf.Profile
	for _, p := range n.live {
		switch name := p.Match.Name(); {
		case name != "" && p.Automatic:
			add(&n.weakWants, name, name, p)
		case name != "":
			add(&n.wants, name, name, p)
		case !p.Automatic:
			unnamed = append(unnamed, p)
		}
	}
	for _, p := range unnamed {
		example := p.Match.Names.Example()
		switch {
		case len(p.Match.MACs) > 0:
			add(&n.wants, "", asName(p.ID), p)
		case example != "" && p.Static() && len(n.cards) == 1 && !n.cards[0].isSurelyCalled(p.Match.Names):
			add(&n.wants, example, example, p)
		case example == "" || slices.ContainsFunc(n.cards, func(c *card) bool { return c.mayBeCalled(p.Match.Names) }):
		case p.Static(): // Its pattern fits no card, so one needs a name that it does fit.
			add(&n.wants, example, example, p)
		default:
			add(&n.weakWants, example, example, p)
		}
	}
	// ens33 comes before ens160.
	slices.SortStableFunc(n.wants, func(a, b *want) int {
		return cmp.Or(cmp.Compare(len(a.label), len(b.label)), strings.Compare(a.label, b.label))
	})
	for i, w := range n.wants {
		if w.name == "" && slices.ContainsFunc(n.wants, func(o *want) bool { return o != w && o.label == w.label }) {
			w.label = asName(fmt.Sprint(i+1, "-", w.label))
		}
	}
}

// asName makes a name that a card could have from a profile's.
func asName(id string) string {
	name := strings.Map(func(r rune) rune {
		if protocol.CheckNICName("a"+string(r)) != nil {
			return '-'
		}
		return r
	}, id)
	return name[max(0, len(name)-protocol.MaxNICName):]
}

func join(c *card, w *want) {
	// A profile can ask for both an address and a pattern of names.
	if names := w.profiles[0].Match.Names; w.name == "" && len(names) > 0 && !c.mayBeCalled(names) {
		c.name = names.Example()
	}
	c.settled, c.want, c.name, w.card = true, w, cmp.Or(w.name, c.name), c
}

func (n *network) pairByOperator(setting []protocol.NICName) {
	for _, s := range setting {
		c := n.cardWith(s.MAC)
		if c == nil {
			continue
		}
		if i := slices.IndexFunc(n.wants, func(w *want) bool { return w.card == nil && w.label == s.Name }); i >= 0 {
			join(c, n.wants[i])
		} else if i := slices.IndexFunc(n.wants, func(w *want) bool { return w.card == nil && w.name == "" && w.records(c.MAC) }); i >= 0 {
			join(c, n.wants[i])
		}
		c.settled, c.byOperator, c.name = true, true, s.Name
	}
}

// keepWorkingCards leaves a card the static address that it has today, where
// someone has set the guest up anew and left the old profile behind. It does
// not apply if the cards may merely have changed places.
func (n *network) keepWorkingCards() {
	for _, c := range n.freeCards() {
		i := slices.IndexFunc(n.wants, func(w *want) bool { return w.card == nil && isCalled(c, w) })
		if i < 0 || !slices.ContainsFunc(n.wants[i].profiles, func(p netconf.Profile) bool { return p.Static() && c.gets(p) }) {
			continue
		}
		claims := func(c *card, w *want) bool { return w.records(c.MAC) || n.wasCalled(c, w) }
		if !slices.ContainsFunc(n.cards, func(o *card) bool {
			return o != c && (claims(o, n.wants[i]) || slices.ContainsFunc(n.wants, func(w *want) bool { return isCalled(o, w) && claims(c, w) }))
		}) {
			join(c, n.wants[i])
		}
	}
}

// pairWhere pairs each card and want that fit each other and nothing else. Of
// several wants, a card takes the one whose name it has.
func (n *network) pairWhere(wants []*want, fit func(*card, *want) bool) {
	for _, c := range n.freeCards() {
		fitting := slices.DeleteFunc(slices.Clone(wants), func(w *want) bool { return w.card != nil || !fit(c, w) || n.isAnothers(w, c) })
		if len(fitting) > 1 {
			fitting = slices.DeleteFunc(fitting, func(w *want) bool { return !isCalled(c, w) })
		}
		if len(fitting) == 1 && !slices.ContainsFunc(n.freeCards(), func(o *card) bool { return o != c && fit(o, fitting[0]) }) {
			join(c, fitting[0])
		}
	}
}

// isAnothers reports whether w's own settings tie it to a card that is not c.
func (n *network) isAnothers(w *want, c *card) bool {
	return !w.records(c.MAC) && slices.ContainsFunc(n.cards, func(o *card) bool { return w.records(o.MAC) })
}

func isCalled(c *card, w *want) bool { return w.name != "" && w.name == c.current }

func isLikelyCalled(c *card, w *want) bool { return slices.Contains(c.guesses, w.name) }

// wasCalled reports whether any file, in use or not, ties c's address to w's name.
func (n *network) wasCalled(c *card, w *want) bool {
	return c.MAC != "" && w.name != "" && (slices.ContainsFunc(slices.Concat(n.NameRules, n.args.NameRules), func(r netconf.NameRule) bool {
		return r.Name == w.name && r.Match.HasMAC(c.MAC)
	}) || slices.ContainsFunc(n.Profiles, func(p netconf.Profile) bool {
		return p.Kind == netconf.Ethernet && !p.Automatic && p.Match.Name() == w.name && (p.Match.HasMAC(c.MAC) || p.AssignedMAC == c.MAC)
	}))
}

// settleByPatterns leaves alone the cards that get a static address, or join a
// bond, under any name. DHCP for any card says nothing of which card this is.
func (n *network) settleByPatterns() {
	for _, p := range n.live {
		if !p.Static() || p.Match.Name() != "" || slices.ContainsFunc(n.wants, func(w *want) bool { return w.name != "" && w.has(p) }) {
			continue
		}
		cards := slices.DeleteFunc(n.freeCards(), func(c *card) bool { return !c.gets(p) })
		if len(cards) == 1 || p.Stacked {
			for _, c := range cards {
				c.settled = true
			}
		}
	}
}

func (n *network) pairIfOnly(cards []*card, wants []*want) {
	if len(cards) == 1 && len(wants) == 1 && !n.isAnothers(wants[0], cards[0]) && !n.isKeptDown(cards[0]) {
		join(cards[0], wants[0])
	}
}

// isKeptDown reports whether somebody's profile for c's very address does not start it.
func (n *network) isKeptDown(c *card) bool {
	return slices.ContainsFunc(n.Profiles, func(p netconf.Profile) bool {
		return p.Kind == netconf.Ethernet && !p.AtBoot && !p.Unused && !p.Automatic && p.Match.HasMAC(c.MAC)
	})
}

func (n *network) freeCards() []*card {
	return slices.DeleteFunc(slices.Clone(n.cards), func(c *card) bool { return c.settled })
}

// openWants returns those that still lack a card. It leaves out an old copy of
// settings that a card already has.
func (n *network) openWants(wants []*want) []*want {
	var given []netip.Prefix
	for _, c := range n.cards {
		for _, p := range n.live {
			if c.settled && (c.gets(p) || c.want != nil && c.want.has(p)) {
				given = append(given, p.Addresses...)
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(wants), func(w *want) bool {
		addresses := w.addresses()
		copied := len(addresses) > 0 && !slices.ContainsFunc(addresses, func(a netip.Prefix) bool { return !slices.Contains(given, a) })
		taken := slices.ContainsFunc(n.cards, func(c *card) bool {
			return c.settled && (w.name != "" && c.name == w.name || len(addresses) == 0 && w.records(c.MAC))
		})
		return w.card != nil || copied || taken
	})
}
