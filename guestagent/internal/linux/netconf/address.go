package netconf

import (
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// addAddress adds an address to p. Unless it has a prefix length of its own,
// mask gives one, as 24 or 255.255.255.0. What is no address is passed over, as
// the managers pass over it.
func (p *Profile) addAddress(address, mask string) {
	address, own, ok := strings.Cut(strings.TrimSpace(address), "/")
	if ok {
		mask = own
	}
	addr, err := netip.ParseAddr(address)
	if err != nil || addr.IsUnspecified() {
		return
	}
	length, err := strconv.Atoi(mask)
	if err != nil {
		length = addr.BitLen()
	}
	if dotted, err := netip.ParseAddr(mask); err == nil {
		length = 0
		for _, b := range dotted.AsSlice() {
			length += bits.OnesCount8(b)
		}
	}
	if prefix := netip.PrefixFrom(addr, length); prefix.IsValid() {
		p.Addresses = append(p.Addresses, prefix)
	}
}
