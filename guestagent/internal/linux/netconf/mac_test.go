//go:build linux

package netconf

import (
	"math/rand/v2"
	"strings"
	"testing"
)

// Each layout has the address that selects the card as HERE. The same address
// is also in comments, and in settings that give it to a device, as THERE.
var macLayouts = map[string]string{
	scripts + "eth0":             "DEVICE=eth0\nMACADDR=THERE\nHWADDR=\"HERE\"   # THERE\nONBOOT=yes\n",
	keyfiles + "lan":             "[connection]\ntype=ethernet\n[ethernet]\ncloned-mac-address=THERE\nmac-address = HERE\n",
	networkd + "a.network":       "[Match]\nMACAddress=HERE\n[Link]\nMACAddress=THERE\n",
	networkd + "a.link":          "[Match]\nPermanentMACAddress=\\\n  HERE\n[Link]\nName=lan0\nMACAddress=THERE\n",
	"/etc/netplan/block.yaml":    "network:\n  ethernets:\n    a:\n      macaddress: THERE\n      match:\n        macaddress: 'HERE' # THERE\n",
	"/etc/netplan/flow.yaml":     "network: {ethernets: {é: {macaddress: \"THERE\", match: {macaddress: \"HERE\"}}}}\n",
	"/etc/udev/rules.d/70.rules": "SUBSYSTEM==\"net\", \\\n  ATTR{address}==\"HERE\", NAME=\"eth0\"\n",
}

func onlyMAC(t *testing.T, files tree) RecordedMAC {
	t.Helper()
	c := Load(files.write(t))
	var macs []RecordedMAC
	for _, p := range c.Profiles {
		macs = append(macs, p.Match.MACs...)
	}
	for _, r := range c.NameRules {
		macs = append(macs, r.Match.MACs...)
	}
	if len(macs) != 1 {
		t.Fatalf("%q gives %q", files, describe(c))
	}
	return macs[0]
}

func TestReplaceMACChangesOneAddressAndNothingElse(t *testing.T) {
	const old, mac = "00:50:56:aa:0b:01", "52:54:00:fe:00:0c"
	for file, layout := range macLayouts {
		random := rand.New(rand.NewPCG(1, 2))
		pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
		for range 40 {
			var text string
			for line := range strings.Lines(layout) {
				if !strings.HasSuffix(text, "\\\n") {
					text += pick("", "", "\n", "# was THERE\n", "  # Zoë's\n\n")
				}
				text += line
			}
			text = strings.ReplaceAll(strings.TrimSuffix(text, pick("", "\n")), "\n", pick("\n", "\r\n"))
			spelt, want := pick(old, strings.ToUpper(old), strings.ReplaceAll(old, ":", "-")), mac
			if spelt == strings.ToUpper(old) {
				want = strings.ToUpper(mac)
			}
			text = strings.ReplaceAll(text, "THERE", spelt)
			before, after := strings.Replace(text, "HERE", spelt, 1), strings.Replace(text, "HERE", want, 1)

			recorded := onlyMAC(t, tree{file: before})
			for _, input := range []string{before, after} {
				if got, err := ReplaceMAC([]byte(input), recorded, mac); err != nil || string(got) != after {
					t.Fatalf("%q became %q (%v), want %q", input, got, err, after)
				}
			}
			if now := onlyMAC(t, tree{file: after}); recorded.MAC != old || now.MAC != mac {
				t.Fatalf("%q had %s, and has %s", before, recorded.MAC, now.MAC)
			}
		}
	}
}

func TestAnAddressFromAVariableIsNotReplaced(t *testing.T) {
	const text = "MINE=00:50:56:aa:00:01\nHWADDR=$MINE\n"
	if got, err := ReplaceMAC([]byte(text), onlyMAC(t, tree{scripts + "eth0": text}), "52:54:00:00:00:01"); err == nil {
		t.Errorf("got %q", got)
	}
}
