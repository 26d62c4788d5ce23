package vmware

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// Name is what every guest is called, by libvirt and by itself.
const Name = "web01"

// A VM is a [Guest] that has arrived on a host and a network of its own.
type VM struct {
	*lab.VM
	Host  *lab.Host
	Guest Guest
	// OldKeys are the SSH host keys that the guest had on VMware.
	OldKeys []ssh.PublicKey

	t       lab.T
	network *lab.Network
}

// Arrive defines g without starting it.
func (g Guest) Arrive(t lab.T) *VM {
	t.Helper()
	built, kernel := g.Image.Build(t), lab.DebianKernel(t)
	vm := &VM{
		Host: lab.StartHost(t, g.Config()+kernel.ScratchConfig(kernel.Vmlinux)), Guest: g,
		OldKeys: hostKeys(t, built.Log), t: t, network: lab.StartNetwork(t, g.Address, g.VLAN),
	}
	hardware := g.Hardware
	hardware.Name, hardware.QEMUAgent = Name, true
	hardware.BootDisk, hardware.DataDisks = built.Disks[0], built.Disks[1:]
	for _, card := range g.Cards {
		hardware.Devices += vm.network.Card(g.CardModel, card.MAC)
	}
	vm.VM = vm.Host.Define(hardware)
	return vm
}

// Config returns what the host's config must say about g. vmprep pairs one
// card with its old name by itself, and has to be told which of two is which.
func (g Guest) Config() string {
	if len(g.Cards) == 1 {
		return ""
	}
	var names strings.Builder
	for _, card := range g.Cards {
		fmt.Fprintf(&names, "  { mac = %q, name = %q },\n", card.MAC, card.Name)
	}
	return fmt.Sprintf("[[vm]]\nmatch = %q\nnic_names = [\n%s]\n", Name, &names)
}

// hostKeys reads the lines that common/install printed.
func hostKeys(t lab.T, log string) (keys []ssh.PublicKey) {
	t.Helper()
	for line := range strings.Lines(log) {
		if text, ok := strings.CutPrefix(line, "host key: "); ok {
			key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(text))
			lab.Must(t, err)
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		t.Fatalf("the installer named no host key:\n%s", lab.Tail(log, 20))
	}
	return keys
}

// handshakeLimit is ample for an emulated guest whose sshd is listening.
const handshakeLimit = 15 * time.Second

// Answers calls the guest's old address once, from outside the guest, and
// reports whether an SSH server answered.
func (vm *VM) Answers() bool {
	_, err := vm.network.HostKey(vm.OldKeys[0].Type(), handshakeLimit)
	return err == nil
}

// WaitKeys waits until the guest answers on its old address, and returns the
// host key that it presents there in place of each of [VM.OldKeys].
func (vm *VM) WaitKeys() []ssh.PublicKey {
	vm.t.Helper()
	keys := make([]ssh.PublicKey, len(vm.OldKeys))
	for i, old := range vm.OldKeys {
		lab.Eventually(vm.t, fmt.Sprintf("%s to present an %s key on %s", Name, old.Type(), vm.Guest.Address.Addr()), func() bool {
			var err error
			keys[i], err = vm.network.HostKey(old.Type(), handshakeLimit)
			return err == nil
		})
	}
	return keys
}

// SameKeys reports whether two lists hold the same keys in the same order.
func SameKeys(a, b []ssh.PublicKey) bool {
	return slices.EqualFunc(a, b, func(a, b ssh.PublicKey) bool { return ssh.FingerprintSHA256(a) == ssh.FingerprintSHA256(b) })
}

// DiskDriver returns the guest's driver for the controller of its boot disk.
func (vm *VM) DiskDriver() string {
	vm.t.Helper()
	return vm.Exec(`cd -P /sys/dev/block/$(findmnt -n -r -o MAJ:MIN -T /boot)
		until [ "$PWD" = / ] || [ -e class -a -e config ]; do cd ..; done
		basename $(readlink driver)`)
}

// Cards returns the name and driver of each network card, in the order of
// [Guest.Cards], as "ens192 e1000".
func (vm *VM) Cards() []string {
	vm.t.Helper()
	// A bond overwrites a card's address, and keeps the card's own apart.
	listing := vm.Exec(`cd /sys/class/net
		for card in */device; do
			card=${card%/*}
			echo $(cat $card/bonding_slave/perm_hwaddr 2>/dev/null || cat $card/address) $card $(basename $(readlink $card/device/driver))
		done`)
	cards := make([]string, len(vm.Guest.Cards))
	for line := range strings.Lines(listing) {
		mac, card, _ := strings.Cut(strings.TrimSpace(line), " ")
		if i := slices.IndexFunc(vm.Guest.Cards, func(c Card) bool { return c.MAC == mac }); i >= 0 {
			cards[i] = card
		}
	}
	return cards
}

// Version returns the version of a package that is installed, or "".
func (vm *VM) Version(name string) string {
	vm.t.Helper()
	return vm.Exec(`dpkg-query -W -f '${db:Status-Status} ${Package} ${Version}\n' | sed -n 's/^installed ` + name + ` //p'`)
}
