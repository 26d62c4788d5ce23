//go:build linux && peer

package bootsafe

import (
	"cmp"
	"os"
	"slices"
	"strings"
	"testing"
)

// withPeerCards leaves the VM's disks alone.
func withPeerCards(t *testing.T) peerVM {
	if !strings.Contains(newSystem("/").Value("/proc/cmdline"), "vmprep.lab.peers") {
		t.Fatal("this test renames cards, and runs only in the VM of vmtests/peers")
	}
	return peerVM{t}
}

// firstCard returns the card in the lowest slot, under its present name.
func firstCard() NIC { return bySlot(probeNICs(newSystem("/")))[0] }

// withFiles gives the first card its kernel's name, and the VM some files, in
// which $MAC and $PCI are that card's.
func (vm peerVM) withFiles(files tree) {
	// A rename would not do: udev keeps a name that a program has given.
	vm.sh("modprobe -r e1000; modprobe e1000")
	card := firstCard()
	address, _ := card.pci()
	for name, text := range files {
		tree{name: strings.NewReplacer("$MAC", card.MAC, "$CAPS", strings.ToUpper(card.MAC), "$PCI", address.String()).Replace(text)}.write(vm.t, "/")
	}
	vm.t.Cleanup(func() {
		for name := range files {
			os.Remove(name)
		}
		os.Remove(pinsFile)
	})
}

// udevName has udev handle the first card as at boot, and returns its name after that.
func (vm peerVM) udevName() string {
	vm.sh("udevadm test --action=add /sys/class/net/" + firstCard().Name)
	return firstCard().Name
}

func TestPeerAPinWins(t *testing.T) {
	const link = "[Match]\nMACAddress=$MAC\n[Link]\nName=other\n"
	for name, c := range map[string]struct {
		want  string
		files tree
	}{
		"over udev's own name":    {"ens192", tree{}},
		"with the kernel's name":  {"eth0", tree{}},
		"over a .link file":       {"ens192", tree{networkdDir + "10-a.link": link}},
		"over persistent-net":     {"eth0", tree{persistentNet: persistentRule(oldMAC, "eth0") + persistentRule("$MAC", "eth2")}},
		"over a program's answer": {"ens192", tree{"/etc/udev/rules.d/60-net.rules": `SUBSYSTEM=="net", PROGRAM="/bin/echo other", RESULT=="?*", NAME="$result"` + "\n"}},
		"over a later rule":       {"ens192", tree{"/etc/udev/rules.d/99-mine.rules": `SUBSYSTEM=="net", ATTR{address}=="$MAC", NAME="other"` + "\n"}},
	} {
		t.Run(name, func(t *testing.T) {
			vm := withPeerCards(t)
			c.files[interfacesFile] = staticStanza(c.want, 10)
			vm.withFiles(c.files)
			// This is also what an initramfs does, which has no pins.
			if first := vm.udevName(); first == c.want {
				t.Fatalf("the card is %s without a pin", first)
			}
			p := &plan{Guest: Guest{Facts: Facts{NICs: []NIC{firstCard()}, Cmdline: "ro"}}, sys: newSystem("/")}
			must(t, p.nameNICs(t.Context()))
			must(t, p.sys.Commit(func(phrase string) { t.Log(phrase) }))
			if got := vm.udevName(); got != c.want {
				t.Errorf("renamed from the initramfs's name, the card is %s, want %s", got, c.want)
			}
			vm.withFiles(nil)
			if got := vm.udevName(); got != c.want {
				t.Errorf("renamed from the kernel's name, the card is %s, want %s", got, c.want)
			}
		})
	}
}

func TestPeerAStoppedCardsNameIsPredicted(t *testing.T) {
	rule := func(text string) tree { return tree{persistentNet: text + "\n"} }
	link := func(match string) string { return "[Match]\n" + match + "\n[Link]\nName=linked\n" }
	for name, files := range map[string]tree{
		"no rule":            {},
		"address":            rule(persistentRule("$MAC", "lan")),
		"another address":    rule(persistentRule(oldMAC, "lan")),
		"one of two":         rule(persistentRule(oldMAC+"|$MAC", "lan")),
		"driver":             rule(`SUBSYSTEM=="net", DRIVERS=="e10*", NAME="lan"`),
		"another driver":     rule(`SUBSYSTEM=="net", DRIVERS=="vmxnet3", NAME="lan"`),
		"slot":               rule(`SUBSYSTEM=="net", KERNELS=="$PCI", NAME="lan"`),
		"the last rule":      rule(persistentRule("$MAC", "one") + persistentRule("$MAC", "two")),
		"a final rule":       rule(`ATTR{address}=="$MAC", NAME:="one"` + "\n" + persistentRule("$MAC", "two")),
		"link by address":    {networkdDir + "10-a.link": link("MACAddress=$CAPS")},
		"link by path":       {networkdDir + "10-a.link": link("Path=pci-$PCI")},
		"link, inverted":     {networkdDir + "10-a.link": link("Driver=!vmxnet3 e1000")},
		"link after default": {networkdDir + "lan.link": link("MACAddress=$MAC")},
		"rule over link":     {networkdDir + "10-a.link": link("Driver=e1000"), persistentNet: persistentRule("$MAC", "lan")},
	} {
		t.Run(name, func(t *testing.T) {
			vm := withPeerCards(t)
			vm.withFiles(files)
			stopped := firstCard()
			stopped.Name = ""
			p := &plan{Guest: Guest{Facts: Facts{NICs: []NIC{stopped}}}, sys: newSystem("/")}
			c := p.readNetwork().cards[0]
			if got := vm.udevName(); got != c.current && (c.current != "" || !slices.Contains(c.predictableNames(), got)) {
				t.Errorf("udev says %s, and the rules were read as %s", got, cmp.Or(c.current, strings.Join(c.predictableNames(), " or ")))
			}
		})
	}
}

func TestPeerTheCardsOwnAddressIsFoundUnderAnother(t *testing.T) {
	vm := withPeerCards(t)
	vm.withFiles(nil)
	own := firstCard().MAC
	vm.sh("busybox ip link set eth0 address 02:00:00:00:00:01")
	defer vm.sh("busybox ip link set eth0 address " + own)
	if got := firstCard().MAC; got != own || own == "" {
		t.Errorf("got %q, want %q", got, own)
	}
}
