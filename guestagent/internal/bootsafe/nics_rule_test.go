//go:build linux

package bootsafe

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
	"github.com/vmprep/vmprep/protocol"
)

const (
	macA, macB      = "52:54:00:00:00:0a", "52:54:00:00:00:0b"
	oldMAC, oldMAC2 = "00:50:56:aa:00:01", "00:50:56:aa:00:02"

	interfacesFile = "/etc/network/interfaces"
	netplanFile    = "/etc/netplan/01-lan.yaml"
	persistentNet  = "/etc/udev/rules.d/70-persistent-net.rules"
	ifcfgDir       = "/etc/sysconfig/network-scripts/ifcfg-"
	keyfileDir     = "/etc/NetworkManager/system-connections/"
	networkdDir    = "/etc/systemd/network/"
)

// e1000s returns cards in slots 3 and 4. Those of a stopped guest are named "".
func e1000s(names ...string) []NIC {
	var nics []NIC
	for i, name := range names {
		nics = append(nics, NIC{Name: name, MAC: []string{macA, macB}[i], Driver: "e1000", Slot: fmt.Sprintf("/0000:00:%02x.0", 3+i)})
	}
	return nics
}

func staticStanza(name string, host int) string {
	return fmt.Sprintf("auto %s\niface %[1]s inet static\n  address 192.0.2.%d/24\n", name, host)
}

func ethernets(yaml string) string { return "network:\n  ethernets:\n    " + yaml + "\n" }

func keyfile(connection, rest string) string {
	return "[connection]\ntype=ethernet\n" + connection + "\n" + rest + "\n"
}

func persistentRule(mac, name string) string {
	return `SUBSYSTEM=="net", ACTION=="add", DRIVERS=="?*", ATTR{address}=="` + mac + `", ATTR{type}=="1", KERNEL=="eth*", NAME="` + name + "\"\n"
}

const manualIPv4 = "[ipv4]\nmethod=manual\naddress1=192.0.2.10/24,192.0.2.1"

type networkCase struct {
	name    string
	nics    []NIC // One running ens3, unless given.
	files   tree
	setting []protocol.NICName
	noUdev  bool

	// pins are made on every platform. virtioPins replace them for platform 3, if given.
	pins, virtioPins string
	// mended has the files in which oldMAC becomes macA, and oldMAC2 macB.
	mended []string
	// blocker is found on every platform, and virtioBlocker only for platform 3.
	blocker, virtioBlocker, warning string
}

var twoStanzas = tree{interfacesFile: staticStanza("ens192", 10) + staticStanza("ens224", 11)}

var networkCases = []networkCase{
	{name: "ifupdown", files: tree{interfacesFile: staticStanza("ens192", 10)}, pins: "a=ens192"},
	{name: "settings that fit", files: tree{interfacesFile: staticStanza("ens3", 10)}, virtioPins: "a=ens3"},
	{name: "netplan, stopped", nics: e1000s(""), files: tree{netplanFile: ethernets("ens160: {addresses: [192.0.2.10/24]}")}, pins: "a=ens160"},
	{name: "wicked", files: tree{"/etc/sysconfig/network/ifcfg-eth0": "STARTMODE='auto'\nIPADDR='192.0.2.10/24'"}, pins: "a=eth0"},
	{name: "a VLAN alone names its card", files: tree{interfacesFile: staticStanza("ens192.100", 10)}, pins: "a=ens192"},
	{
		name: "RHEL 7, stopped", nics: []NIC{{MAC: macA, Driver: "e1000"}}, pins: "a=ens3",
		files: tree{ifcfgDir + "ens3": "TYPE=Ethernet\nDEVICE=ens3\nONBOOT=yes\nIPADDR=192.0.2.10\n", ifcfgDir + "eth0.bak": "DEVICE=eth0\n"},
	},
	{
		name: "stopped, from a host that sends no addresses", nics: []NIC{{Driver: "e1000"}},
		files: tree{ifcfgDir + "ens3": "DEVICE=ens3\n"}, blocker: "address of ens3 is unknown",
	},
	{
		name: "stopped, with names that follow from the slots", nics: e1000s("", ""), pins: "a=ens3 b=ens4",
		files: tree{interfacesFile: staticStanza("ens4", 10) + staticStanza("ens3", 11) + "auto ens192\niface ens192 inet dhcp\n"},
	},
	{
		name: "stopped, with the kernel's names", nics: e1000s("", ""), pins: "a=eth0 b=eth1",
		files: tree{
			interfacesFile:        staticStanza("eth1", 10) + staticStanza("eth0", 11),
			"/boot/grub/grub.cfg": strings.ReplaceAll(grubMenu, "root=", "net.ifnames=0 root="),
		},
	},
	{name: "stopped, with no settings", nics: e1000s("")},

	{
		name: "NetworkManager's own profile is no evidence", pins: "a=ens192",
		files: tree{
			keyfileDir + "ens192.nmconnection": keyfile("interface-name=ens192", manualIPv4),
			keyfileDir + "auto.nmconnection":   keyfile("id=Kabelgebundene Verbindung 1\ninterface-name=ens3\nautoconnect-priority=-999", "[ethernet]\nmac-address="+macA),
		},
	},
	{
		name: "nor is DHCP for any card", pins: "a=ens192",
		files: tree{
			networkdDir + "10-lan.network": "[Match]\nName=ens192\n[Network]\nAddress=192.0.2.10/24",
			networkdDir + "99-all.network": "[Match]\nName=e*\n[Network]\nDHCP=yes",
		},
	},
	{
		name: "a static profile for any card needs no name", virtioPins: "a=ens3",
		files: tree{keyfileDir + "lan": keyfile("id=lan", manualIPv4), keyfileDir + "old": keyfile("interface-name=ens192", "")},
	},
	{name: "a pattern that no longer fits", files: tree{netplanFile: ethernets("lan: {match: {name: 'eth*'}, addresses: [192.0.2.10/24]}")}, pins: "a=eth0"},
	{
		name: "a spare pattern", virtioPins: "a=ens3",
		files: tree{netplanFile: ethernets("{a: {match: {name: 'eth*'}, dhcp4: yes}, b: {match: {name: 'en*'}, dhcp4: yes}}")},
	},
	{
		name: "a profile that does not start", pins: "a=ens192",
		files: tree{ifcfgDir + "ens192": "DEVICE=ens192\n", ifcfgDir + "ens3": "DEVICE=ens3\nONBOOT=no\n"},
	},
	{
		name: "a manager that is not installed", pins: "a=ens160",
		files: tree{"/usr/sbin/netplan": "", netplanFile: ethernets("ens160: {dhcp4: true}"), interfacesFile: staticStanza("ens3", 10)},
	},
	{
		name: "a stale profile beside a configured card", virtioPins: "a=ens3", warning: "will not have 192.0.2.11/24",
		files: tree{interfacesFile: staticStanza("ens3", 10) + staticStanza("ens192", 11)},
	},
	{
		name: "a guest that was set up anew", virtioPins: "a=ens3", warning: "ens192",
		files: tree{ifcfgDir + "ens3": "DEVICE=ens3\nIPADDR=192.0.2.10", ifcfgDir + "ens192": "DEVICE=ens192\nIPADDR=192.0.2.11\nHWADDR=" + macA},
	},
	{
		name: "an old copy does not go to a spare card", nics: e1000s("ens3", "ens4"), virtioPins: "a=ens3 b=ens4",
		files: tree{interfacesFile: staticStanza("ens3", 10) + staticStanza("ens192", 10)},
	},

	{
		name: "two cards in doubt", nics: e1000s("ens3", "ens4"), files: twoStanzas,
		blocker: `nic_names = [{ mac = "` + macA + `", name = "ens192" }, { mac = "` + macB + `", name = "ens224" }]`,
	},
	{name: "one card for two profiles", files: twoStanzas, blocker: "ens192 (in /etc/network/interfaces) and ens224"},
	{name: "two cards for one profile", nics: e1000s("", ""), files: tree{interfacesFile: staticStanza("ens192", 10)}, blocker: macB},
	{
		name: "the operator settles one, and so the other", nics: e1000s("ens3", "ens4"), files: twoStanzas,
		setting: []protocol.NICName{{MAC: macB, Name: "ens192"}}, pins: "a=ens224 b=ens192",
	},
	{name: "a setting for no card", setting: []protocol.NICName{{MAC: macB, Name: "lan"}}, virtioPins: "a=ens3", warning: "nic_names has " + macB},
	{
		name: "a bond, by one recorded address", nics: e1000s("", ""), pins: "a=ens224 b=ens192",
		files: tree{
			ifcfgDir + "bond0":  "DEVICE=bond0\nTYPE=Bond\nIPADDR=192.0.2.10",
			ifcfgDir + "ens192": "DEVICE=ens192\nMASTER=bond0\nONBOOT=no\nHWADDR=" + strings.ToUpper(macB),
			ifcfgDir + "ens224": "DEVICE=ens224\nMASTER=bond0",
		},
	},
	{
		name: "by cloud-init's record", nics: e1000s("ens3", "ens4"), pins: "a=ens224 b=ens192",
		files: tree{
			interfacesFile: twoStanzas[interfacesFile],
			"/var/lib/cloud/instance/network-config.json": `{"version": 1, "config": [{"type": "physical", "name": "ens224", "mac_address": "` + macA + `"}]}`,
		},
	},
	{
		name: "an earlier pin of the wrong name", pins: "a=ens192",
		files: tree{interfacesFile: staticStanza("ens192", 10), pinsFile: persistentRule(macA, "ens3")},
	},

	{
		name: "a new address, in ifcfg and persistent-net", nics: e1000s("eth1"), pins: "a=eth0", mended: []string{ifcfgDir + "eth0", persistentNet},
		files: tree{
			ifcfgDir + "eth0": "DEVICE=eth0\nHWADDR=\"" + oldMAC + "\" # vmxnet3\nIPADDR=192.0.2.10\n",
			persistentNet:     "# PCI device 0x15ad:0x07b0\n" + persistentRule(oldMAC, "eth0") + persistentRule(macA, "eth1"),
		},
	},
	{
		name: "a new address, in netplan", pins: "a=ens192", mended: []string{netplanFile},
		files: tree{netplanFile: ethernets("ens192:\n      match: {macaddress: '" + oldMAC + "'}\n      set-name: ens192\n      dhcp4: true")},
	},
	{
		name: "a new address, and no name", virtioPins: "a=ens3", mended: []string{keyfileDir + "lan"},
		files: tree{keyfileDir + "lan": keyfile("id=lan", "[ethernet]\nmac-address="+oldMAC+"\n"+manualIPv4)},
	},
	{
		name: "a new address, and a pattern", pins: "a=eth0", mended: []string{netplanFile},
		files: tree{netplanFile: ethernets("lan: {match: {name: 'eth*', macaddress: '" + oldMAC + "'}, dhcp4: true}")},
	},
	{
		name: "two new addresses, settled by the profiles' names", nics: e1000s("", ""), pins: "a=front b=back", mended: []string{netplanFile},
		files:   tree{netplanFile: ethernets("{back: {match: {macaddress: '" + oldMAC2 + "'}}, front: {match: {macaddress: '" + oldMAC + "'}}}")},
		setting: []protocol.NICName{{MAC: macA, Name: "front"}, {MAC: macB, Name: "back"}},
	},
	{
		name: "an old profile beside one that works is not revived", virtioPins: "a=ens3",
		files: tree{
			keyfileDir + "new": keyfile("interface-name=ens3", manualIPv4),
			keyfileDir + "old": keyfile("interface-name=ens3", "[ethernet]\nmac-address="+oldMAC+"\n"+manualIPv4),
		},
	},

	{
		name: "a bridge's port is left without a card", virtioPins: "a=ens3", warning: "ens192 (in /etc/network/interfaces), so the guest will not have that port",
		files: tree{interfacesFile: "auto ens3\niface ens3 inet dhcp\n" + staticStanza("br0", 10) + "  bridge_ports ens192\n"},
	},
	{
		name: "a slip in the setting", setting: []protocol.NICName{{MAC: macA, Name: "ens129"}}, pins: "a=ens129", warning: "no network card is left for ens192",
		files: tree{ifcfgDir + "ens192": "DEVICE=ens192\nBOOTPROTO=dhcp"},
	},
	{
		name: "stopped, a slot does not outweigh an address", nics: e1000s(""), blocker: "not certain",
		files: tree{ifcfgDir + "ens3": "DEVICE=ens3\nBOOTPROTO=dhcp", ifcfgDir + "ens192": "DEVICE=ens192\nIPADDR=192.0.2.10"},
	},
	{
		name: "stopped, one slot fits by chance", nics: e1000s("", ""), blocker: "not certain",
		files: tree{interfacesFile: staticStanza("enp0s4", 10) + staticStanza("enp0s8", 11)},
	},
	{
		name: "the kernel's names, and two new addresses", nics: e1000s("eth0", "eth1"), blocker: "not certain",
		files: tree{ifcfgDir + "eth0": "DEVICE=eth0\nHWADDR=" + oldMAC, ifcfgDir + "eth1": "DEVICE=eth1\nHWADDR=" + oldMAC2},
	},
	{
		name: "an installer's profile is not NetworkManager's own", blocker: "not certain",
		files: tree{
			keyfileDir + "a": keyfile("id=ens192\ninterface-name=ens192\nautoconnect-priority=-999", ""),
			keyfileDir + "b": keyfile("interface-name=ens224", manualIPv4),
		},
	},
	{
		name: "NetworkManager makes no new profile", virtioPins: "a=ens3", mended: []string{keyfileDir + "a"},
		files: tree{
			keyfileDir + "a": keyfile("id=Wired connection 1", "[ethernet]\nmac-address="+oldMAC),
			"/usr/lib/NetworkManager/conf.d/00-server.conf": "[main]\nno-auto-default=*\n",
		},
	},
	{
		name: "a VLAN with its card's old address", pins: "a=ens192", mended: []string{ifcfgDir + "ens192", ifcfgDir + "ens192.100"},
		files: tree{ifcfgDir + "ens192": "DEVICE=ens192\nHWADDR=" + oldMAC, ifcfgDir + "ens192.100": "DEVICE=ens192.100\nVLAN=yes\nHWADDR=" + oldMAC},
	},
	{
		name: "a VLAN that only an old address ties to a card", nics: e1000s("ens3", "ens4"), blocker: "the VLAN in",
		files: tree{keyfileDir + "a": "[connection]\ntype=vlan\n[vlan]\nid=100\n[ethernet]\nmac-address=" + oldMAC},
	},
	{
		name: "a command that makes another device", pins: "a=ens192",
		files: tree{interfacesFile: staticStanza("ens192", 10) + "  pre-up ip link add link ens192 name mv0 type macvlan\n  pre-up ip link add dummy0 type dummy\n"},
	},
	{name: "a name that only the file has", pins: "a=ens192", files: tree{ifcfgDir + "ens192": "NAME=ens192\nUUID=1\nHWADDR=" + macA}},
	{
		name: "stopped, with a pattern that may not fit", nics: e1000s(""), pins: "a=enp0",
		files: tree{netplanFile: ethernets("lan: {match: {name: 'enp*'}, addresses: [192.0.2.10/24]}")},
	},
	{
		name: "a list of ports", nics: e1000s("ens3", "ens4"), setting: []protocol.NICName{{MAC: macA, Name: "ens192"}}, pins: "a=ens192 b=ens224",
		files: tree{networkdDir + "a.network": "[Match]\nName=ens192 ens224\n[Network]\nBond=bond0"},
	},
	{
		name: "a list of ports by address", nics: e1000s("ens3", "ens4"), virtioPins: "a=ens3 b=ens4", mended: []string{networkdDir + "a.network"},
		files: tree{networkdDir + "a.network": "[Match]\nMACAddress=" + macA + " " + oldMAC2 + "\n[Network]\nBond=bond0"},
	},
	{
		name: "a template's address is not revived", nics: e1000s("eth0"), virtioPins: "a=eth0",
		files: tree{
			ifcfgDir + "eth0": "DEVICE=eth0\nBOOTPROTO=dhcp\nHWADDR=" + macA, ifcfgDir + "eth0-20190301": "DEVICE=eth0\nIPADDR=192.0.2.10\nHWADDR=" + oldMAC,
		},
	},
	{
		name: "a card that is down on purpose", blocker: "not certain",
		files: tree{ifcfgDir + "ens3": "DEVICE=ens3\nONBOOT=no\nHWADDR=" + macA, ifcfgDir + "ens256": "DEVICE=ens256\nIPADDR=192.0.2.10\nHWADDR=" + oldMAC},
	},
	{
		name: "ifupdown is installed, and turned off", pins: "a=ens192",
		files: tree{
			interfacesFile: staticStanza("ens33", 11), networkdDir + "a.network": "[Match]\nName=ens192\n[Network]\nAddress=192.0.2.10/24",
			"/sbin/ifup": "", "/usr/lib/systemd/system/networking.service": "", "/usr/lib/systemd/systemd-networkd": "",
			"/etc/systemd/system/multi-user.target.wants/systemd-networkd.service": "",
		},
	},

	{
		name: "a list of drivers", virtioBlocker: "`driver: vmxnet3, e1000`, which would not work on virtio",
		files: tree{netplanFile: ethernets("lan:\n      match:\n        driver:\n          - vmxnet3\n          - e1000\n      addresses: [192.0.2.10/24]")},
	},
	{name: "a list with virtio", files: tree{netplanFile: ethernets("lan: {match: {driver: [e1000, 'virtio*']}, dhcp4: true}")}, virtioPins: "a=ens3"},
	{name: "a driver that is gone", files: tree{netplanFile: ethernets("lan: {match: {driver: vmxnet3}, dhcp4: true}")}, blocker: "fits none"},
	{name: "NetworkManager's driver", files: tree{keyfileDir + "a": keyfile("", "[match]\ndriver=e1*;")}, virtioBlocker: "driver: e1*"},
	{name: "VMware's PCI path", files: tree{networkdDir + "a.network": "[Match]\nPath=pci-0000:0b:00.0\n[Network]\nDHCP=yes"}, blocker: "path: pci-0000:0b"},
	{name: "the card's PCI path", files: tree{networkdDir + "a.network": "[Match]\nPath=pci-0000:00:03.0\n[Network]\nDHCP=yes"}, virtioPins: "a=ens3"},
	{
		name: "a card that is passed through keeps its driver", nics: []NIC{{Name: "ens3", MAC: macA, Driver: "iavf"}}, virtioPins: "a=ens3",
		files: tree{netplanFile: ethernets("lan: {match: {driver: iavf}, dhcp4: true}")},
	},
	{name: "stopped, named by a .link file's driver", nics: e1000s(""), files: tree{networkdDir + "10-a.link": "[Match]\nDriver=e1000\n[Link]\nName=lan0"}, virtioPins: "a=lan0"},
	{name: "stopped, named by a rule's driver", nics: e1000s(""), files: tree{persistentNet: `ENV{ID_NET_DRIVER}=="e1000", NAME="lan"`}, virtioPins: "a=lan"},
	{name: "stopped, with a rule for another driver", nics: e1000s(""), files: tree{networkdDir + "10-a.link": "[Match]\nDriver=e1000e\n# Driver=e1000\n[Link]\nName=lan0"}},
	{name: "stopped, with one rule for two cards", nics: e1000s("", ""), files: tree{persistentNet: `SUBSYSTEM=="net", DRIVERS=="e1000", NAME="lan"`}, virtioBlocker: "driver: e1000"},

	{
		name: "a later rule", pins: "a:=ens192",
		files: tree{interfacesFile: staticStanza("ens192", 10), "/etc/udev/rules.d/99-mine.rules": persistentRule(macA, "ens3")},
	},
	{
		name: "an earlier rule that is final", blocker: "has the last word",
		files: tree{interfacesFile: staticStanza("ens192", 10), persistentNet: strings.Replace(persistentRule(macA, "ens3"), "NAME=", "NAME:=", 1)},
	},
	{
		name: "the kernel's names, crossed", nics: e1000s("eth0", "eth1"), blocker: "cannot take that name",
		files: tree{ifcfgDir + "eth0": "DEVICE=eth0\nIPADDR=192.0.2.10\nHWADDR=" + macB, ifcfgDir + "eth1": "DEVICE=eth1\nIPADDR=192.0.2.11\nHWADDR=" + macA},
	},
	{name: "no udev, and the kernel's name", noUdev: true, nics: e1000s(""), files: tree{interfacesFile: staticStanza("eth0", 10)}},
	{name: "no udev, and another name", noUdev: true, nics: e1000s(""), files: tree{interfacesFile: staticStanza("ens192", 10)}, blocker: "no udev"},
	{
		name: "a name that the initramfs needs", nics: e1000s(""), pins: "a=ens192", warning: "ifname=ens192:" + macA,
		files: tree{interfacesFile: staticStanza("ens192", 10), "/boot/grub/grub.cfg": strings.ReplaceAll(grubMenu, "root=", "ip=ens192:dhcp root=")},
	},
	{
		name: "a file that cannot be parsed, and the operator's word", setting: []protocol.NICName{{MAC: macA, Name: "ens192"}},
		files: tree{netplanFile: "network:\n\tethernets: ["}, pins: "a=ens192", warning: "01-lan.yaml was not read",
	},
	{name: "a file that cannot be parsed", files: tree{netplanFile: "network:\n\tethernets: ["}, blocker: "01-lan.yaml was not read"},
}

func (c networkCase) guest(t *testing.T) *fakeGuest {
	g := newGuest(t)
	if g.Facts.NICs, g.NICNames = c.nics, c.setting; c.nics == nil {
		g.Facts.NICs = e1000s("ens3")
	}
	if g.Facts.NICs[0].Name == "" {
		g.Facts.Cmdline = ""
	}
	if c.noUdev {
		g.remove("/usr/lib/systemd/systemd-udevd")
	}
	g.put(c.files)
	return g
}

// pinned returns the pins as "a=ens192", by the last digit of each address.
func (g *fakeGuest) pinned() string {
	var pins []string
	for _, rule := range udev.Parse(g.files()[pinsFile]) {
		address, name := rule.Pairs[3].Value, rule.Pairs[len(rule.Pairs)-1]
		pins = append(pins, address[len(address)-1:]+name.Op+name.Value)
	}
	slices.Sort(pins)
	return strings.Join(pins, " ")
}

func (c networkCase) check(t *testing.T, g *fakeGuest, pins string, findings ...string) {
	t.Helper()
	if got := g.pinned(); got != pins {
		t.Errorf("pinned %q, want %q", got, pins)
	}
	findings = slices.DeleteFunc(findings, func(f string) bool { return f == "" })
	if !slices.EqualFunc(g.warnings, findings, strings.Contains) {
		t.Errorf("warned of %q, want %q", g.warnings, findings)
	}
	files := g.files()
	for name, want := range c.files {
		if slices.Contains(c.mended, name) {
			want = strings.NewReplacer(oldMAC, macA, oldMAC2, macB).Replace(want)
		}
		if strings.HasPrefix(name, "/etc") && name != pinsFile && files[name] != want {
			t.Errorf("%s holds %q, want %q", name, files[name], want)
		}
	}
}

func TestCardsGetTheNamesThatTheirSettingsExpect(t *testing.T) {
	for _, c := range networkCases {
		t.Run(c.name, func(t *testing.T) {
			g := c.guest(t)
			g.stay()
			c.check(t, g, c.pins, c.blocker, c.warning)
			once := g.files()
			g.stay()
			compare(t, g.files(), once)

			g = c.guest(t)
			if blocker := cmp.Or(c.blocker, c.virtioBlocker); blocker != "" {
				wantRefusal(t, g.run(), nicName, blocker)
				c.check(t, g, c.pins, c.warning)
				return
			}
			g.wantReady()
			c.check(t, g, cmp.Or(c.virtioPins, c.pins), c.warning)
			once = g.files()
			g.wantReady()
			compare(t, g.files(), once)
		})
	}
}

func TestNothingIsInferredBesideAnUnreadFile(t *testing.T) {
	g := networkCase{files: tree{netplanFile: ethernets("ens192: {dhcp4: true}"), "/etc/netplan/02-b.yaml": "network: ["}}.guest(t)
	if wantRefusal(t, g.run(), nicName, `name = "ens192"`); g.pinned() != "" {
		t.Errorf("pinned %q", g.pinned())
	}
}
