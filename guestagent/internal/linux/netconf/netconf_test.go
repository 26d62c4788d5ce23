//go:build linux

package netconf

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// A tree maps a system's paths to contents, or to "-> target" for a link.
type tree map[string]string

func (files tree) write(t *testing.T) *rootfs.Tree {
	t.Helper()
	root := t.TempDir()
	for name, data := range files {
		path := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if target, ok := strings.CutPrefix(data, "-> "); ok && err == nil {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(data), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return rootfs.At(root)
}

// phrase joins the words whose values are not empty.
type phrase []string

func (p *phrase) list(key string, values ...string) {
	if value := strings.Join(values, ","); value != "" {
		*p = append(*p, key+value)
	}
}

func (p *phrase) flag(word string, set bool) {
	if set {
		*p = append(*p, word)
	}
}

func (p *phrase) match(m Match) {
	p.list("", m.Names...)
	for _, r := range m.MACs {
		p.list("mac=", r.MAC)
	}
	p.list("driver=", m.Drivers...)
	p.list("path=", m.Paths...)
}

func describeProfile(p Profile) string {
	words := phrase{string(p.Kind)}
	words.match(p.Match)
	for _, a := range p.Addresses {
		words.list("", a.String())
	}
	words.flag("dhcp", p.DHCP)
	words.list("assigned=", p.AssignedMAC)
	words.list("on=", p.Lower...)
	words.list("in=", p.Master)
	words.flag("stacked", p.Stacked)
	words.flag("manual", !p.AtBoot)
	words.flag("unused", p.Unused)
	words.flag("automatic", p.Automatic)
	words.flag("secondary", p.Secondary)
	return strings.Join(words, " ")
}

func describeRule(r NameRule) string {
	words := phrase{"name", r.Name, "for"}
	words.match(r.Match)
	words.flag("final", r.Final)
	words.flag("uncertain", r.Uncertain)
	return strings.Join(words, " ")
}

func describe(c Config) (lines []string) {
	for _, p := range c.Profiles {
		lines = append(lines, describeProfile(p))
	}
	for _, r := range c.NameRules {
		lines = append(lines, describeRule(r))
	}
	for _, u := range c.Unread {
		words := phrase{"unread", filepath.Base(u.File)}
		words.flag("unused", u.Unused)
		lines = append(lines, strings.Join(words, " "))
	}
	return lines
}

const (
	scripts  = "/etc/sysconfig/network-scripts/ifcfg-"
	suse     = "/etc/sysconfig/network/ifcfg-"
	keyfiles = "/etc/NetworkManager/system-connections/"
	networkd = "/etc/systemd/network/"
)

var ifupdownSample = tree{
	"/etc/network/interfaces": `# The loopback
auto lo bond0.100 \
  br0
iface lo inet loopback
source /etc/network/interfaces.d/*.cfg
source-directory parts
allow-hotplug ens160 ens160:1
iface ens160 inet static
	address 192.0.2.10
	netmask 255.255.255.0
	hwaddress ether 02:00:00:00:00:0A
iface ens160 inet6 dhcp
iface ens160:1 inet static
	address 192.0.2.11/25
iface eth9 inet dhcp
`,
	"/etc/network/interfaces.d/bond.cfg":     "iface bond0 inet manual\n bond-slaves ens192 ens224\niface bond0.100 inet dhcp\nsource bond.cfg\n",
	"/etc/network/interfaces.d/bond.cfg.old": "auto eth7\niface eth7 inet dhcp\n",
	"/etc/network/parts/bridge":              "iface br0 inet manual\n bridge_ports vlan5\niface vlan5 inet manual\n vlan-raw-device ens256\n",
	"/etc/network/parts/bridge.dpkg-old":     "auto eth8\niface eth8 inet dhcp\n",
}

var netplanSample = tree{
	"/lib/netplan/00-vendor.yaml": "network: {ethernets: {hidden: {dhcp4: true}}}",
	"/etc/netplan/00-vendor.yaml": "# Nothing.\n",
	"/lib/netplan/10-base.yaml":   "network: {version: 2, ethernets: {ens160: {dhcp4: true, addresses: [192.0.2.10/24]}}}",
	"/etc/netplan/20-old.yml":     "network: {ethernets: {ignored: {dhcp4: true}}}",
	"/etc/netplan/50-site.yaml": `network:
  ethernets:
    renderer: networkd
    ens160:
      dhcp4: no
      addresses:
        - "2001:db8::1/64"
        - 192.0.2.11/24: {label: "ens160:1"}
    first:
      match: {macaddress: 00:50:56:AA:00:01}
      set-name: lan0
    second:
      match:
        name: &pattern ens2*
        driver: [vmxnet3, e1000]
    spare: {match: {name: *pattern}, activation-mode: manual}
  bonds:
    bond0: {interfaces: [first, second], macaddress: "02:00:00:00:00:01"}
  vlans:
    front: {id: 100, link: bond0, addresses: [198.51.100.2/28]}
`,
}

var formats = map[string]struct {
	files tree
	want  string
}{
	"ifupdown": {ifupdownSample, `
		other lo
		ethernet ens160 192.0.2.10/24 assigned=02:00:00:00:00:0a
		ethernet ens160 dhcp
		ethernet ens160 192.0.2.11/25 secondary
		ethernet eth9 dhcp manual
		bond bond0 on=ens192,ens224 stacked
		vlan bond0.100 dhcp on=bond0
		bridge br0 on=vlan5
		vlan vlan5 on=ens256 stacked
		ethernet ens192 stacked secondary
		ethernet ens224 stacked secondary
		ethernet ens256 stacked secondary`},
	"ifupdown's relatives and rarer forms": {tree{"/etc/network/interfaces": `auto eth0 eth1=office eth2 mine
iface eth0
	use dhcp
iface base inet static
	netmask 26
iface office inet static inherits base
	address 192.0.2.3 # The printer's.
iface eth2 inet manual
	bond-master trunk
	bond-mode 802.3ad
iface mine inet manual
	pre-up ip link add $IFACE type dummy
`}, `
		ethernet eth0 dhcp
		ethernet base manual
		ethernet eth1 192.0.2.3/26
		ethernet eth2 in=trunk stacked
		other mine`},
	"ifcfg": {tree{
		scripts + "bond0":        "DEVICE=bond0\nTYPE=Ethernet\nBONDING_OPTS='mode=1 miimon=100'\nBRIDGE=br0\n",
		scripts + "eth0":         "# HWADDR=00:00:00:00:00:01\nexport DEVICE=\"eth0\" # first\nHWADDR=00:50:56:AA:00:01\nMASTER=bond0; ONBOOT=no\n",
		scripts + "eth0.rpmsave": "DEVICE=eth7\n",
		scripts + "eth0~":        "DEVICE=eth8\n",
		scripts + "eth1":         "MACADDR=02:00:00:00:00:01\nIPADDR0=192.0.2.10\nPREFIX0=24\nIPADDR1=192.0.2.11\nNETMASK1=255.255.0.0\nIPV6ADDR=2001:db8::1\n",
		scripts + "eth1:1":       "DEVICE=eth1:1\nONBOOT=no\nIPADDR=192.0.2.12\nPREFIX=24\n",
		scripts + "eth2:1":       "DEVICE=eth2:1\n",
		scripts + "lo":           "DEVICE=lo\nNAME=loopback\n",
		scripts + "office":       "NAME=\"My office\"\nUUID=u-1\nTYPE=Ethernet\nBOOTPROTO=dhcp\n",
		scripts + "v":            "DEVICE=front\nVLAN=yes\nPHYSDEV=eth3\n",
	}, `
		bond bond0 in=br0 stacked
		ethernet eth0 mac=00:50:56:aa:00:01 in=bond0 stacked
		ethernet eth1 192.0.2.10/24 192.0.2.11/16 2001:db8::1/64 assigned=02:00:00:00:00:01
		ethernet eth1 192.0.2.12/24 secondary
		ethernet eth2 manual secondary
		other lo
		ethernet dhcp
		vlan front on=eth3
		ethernet eth3 stacked secondary`},
	"wicked": {tree{
		suse + "bond0":    "STARTMODE='auto'\nBONDING_MASTER='yes'\nBONDING_SLAVE_0='eth0'\nBONDING_SLAVE1='eth1'\nBRIDGE_PORTS=''\n",
		suse + "eth0":     "STARTMODE='hotplug'\nBOOTPROTO='none'\nETHERDEVICE=''\n",
		suse + "eth0.bak": "STARTMODE='auto'\n",
		suse + "eth2":     "BOOTPROTO='dhcp+autoip'\n",
		suse + "front":    "STARTMODE=onboot\nETHERDEVICE=bond0\nIPADDR='192.0.2.10/24'\nIPADDR_B=192.0.2.11\nPREFIXLEN_B=25\n",
	}, `
		bond bond0 on=eth0,eth1 stacked
		ethernet eth0 stacked
		ethernet eth2 dhcp manual
		vlan front 192.0.2.10/24 192.0.2.11/25 on=bond0
		ethernet eth1 stacked secondary`},
	"NetworkManager": {tree{
		keyfiles + "a":              "[connection]\nid=a\nuuid=u-1\ntype=802-3-ethernet\nautoconnect=false\n[802-3-ethernet]\nmac-address=0;80;86;170;0;1;\n[ipv4]\nmethod=manual\naddresses1=192.0.2.10;24;192.0.2.1;\n",
		keyfiles + "a~":             "[connection]\ntype=ethernet\n",
		keyfiles + "b.nmconnection": "[connection]\ntype=ethernet\ncontroller=bond0\n[match]\ninterface-name=ens*;!ens4;\ndriver=vmxnet3\n[ethernet]\ncloned-mac-address=stable\n",
		keyfiles + "c.nmconnection": "[connection]\ntype=vlan\ninterface-name=front\n[vlan]\nparent=u-1\n[ipv4]\nmethod=manual\naddress1=198.51.100.2/28,198.51.100.1\n",
		keyfiles + "d.nmconnection": "[connection]\nid=Wired connection 1\ninterface-name = ens3\n[ethernet]\nmtu=1500\n",
		keyfiles + "e.nmconnection": "[connection]\ntype=wifi\n[ipv4]\nmethod=disabled\n",
	}, `
		ethernet mac=00:50:56:aa:00:01 192.0.2.10/24 stacked
		ethernet ens*,!ens4 driver=vmxnet3 in=bond0 stacked
		vlan front 198.51.100.2/28 on=u-1
		ethernet ens3 dhcp automatic
		other`},
	"netplan": {netplanSample, `
		ethernet ens160 192.0.2.10/24 2001:db8::1/64 192.0.2.11/24
		ethernet lan0 mac=00:50:56:aa:00:01 stacked
		ethernet ens2* driver=vmxnet3,e1000 stacked
		ethernet ens2* manual
		bond bond0 assigned=02:00:00:00:00:01 on=first,second stacked
		vlan front 198.51.100.2/28 on=bond0
		name lan0 for mac=00:50:56:aa:00:01`},
	"networkd": {tree{
		networkd + "10-a.network":                    "[Match]\nName=eth0\n[Network]\nAddress=192.0.2.9/24\nVLAN=front\n",
		networkd + "10-a.network.d/site.conf":        "[Match]\nName=\nName=ens192 \\\n ens224\n[Network]\nAddress=\n[Address]\nAddress=192.0.2.10/24\n",
		networkd + "20-b.network":                    "[Match]\nName=!eth* ens3\nPermanentMACAddress=0050.56aa.0001 00-50-56-AA-00-02\nPath=pci-*\n[Network]\nBond=trunk\n",
		networkd + "30-c.netdev":                     "[NetDev]\nName=front\nKind=vlan\n",
		networkd + "30-c.network":                    "[Match]\nName=front\n[Network]\nDHCP=ipv4\n",
		"/dev/null":                                  "",
		networkd + "40-masked.network":               "-> /dev/null",
		"/usr/lib/systemd/network/40-masked.network": "[Match]\nName=eth5\n",
		"/usr/lib/systemd/network/80-ve.network":     "[Match]\nName=ve-*\nDriver=veth\n",
		networkd + "10-a.link":                       "[Match]\nOriginalName=eth*\nDriver=vmxnet3\n[Link]\nName=lan0\n",
		networkd + "lan.link":                        "[Match]\nMACAddress=00:50:56:aa:00:03\n[Link]\nName=late\n",
	}, `
		ethernet ens192,ens224 192.0.2.10/24 stacked
		ethernet !eth*,!ens3 mac=00:50:56:aa:00:01 mac=00:50:56:aa:00:02 path=pci-* in=trunk stacked
		vlan front dhcp on=10-a
		other ve-* driver=veth
		name lan0 for eth* driver=vmxnet3
		name late for mac=00:50:56:aa:00:03 uncertain`},
	"udev": {tree{
		"/usr/lib/udev/rules.d/60-net.rules":            `ACTION=="add", SUBSYSTEM=="net", DRIVERS=="?*", ATTR{type}=="1", PROGRAM="/lib/udev/rename_device", RESULT=="?*", NAME="$result"`,
		"/usr/lib/udev/rules.d/80-net-setup-link.rules": `SUBSYSTEM=="net", NAME=="", ENV{ID_NET_NAME}!="", NAME="$env{ID_NET_NAME}"`,
		"/etc/udev/rules.d/70-persistent-net.rules": `SUBSYSTEM=="net", ACTION=="add", DRIVERS=="?*", ATTR{address}=="00:50:56:aa:00:01", ATTR{dev_id}=="0x0", KERNEL=="eth*", NAME="eth0"
SUBSYSTEM=="net", KERNELS=="0000:0b:00.0", NAME:="lan"
SUBSYSTEM=="net", ATTR{address}=="00:50:56:AA:00:02", NAME="caps"
SUBSYSTEM=="block", KERNEL=="sdb", NAME="asm1"
KERNEL=="sdc", NAME="asm2"
`,
	}, `
		name lan for path=pci-0000:0b:00.0 final
		name caps for mac=00:50:56:aa:00:02 uncertain
		name eth0 for eth* mac=00:50:56:aa:00:01
		name $result for uncertain`},
	"cloud-init": {tree{
		"/var/lib/cloud/instance/network-config.json": `{"version": 2, "ethernets": {"id0": {"match": {"macaddress": "00:50:56:aa:00:01"}, "set-name": "ens192"}}}`,
	}, "ethernet ens192 mac=00:50:56:aa:00:01 manual unused"},
	"files that cannot be parsed": {tree{
		"/etc/network/interfaces": "address 192.0.2.1\n",
		"/etc/netplan/a.yaml":     "network: [",
		"/etc/netplan/b.yaml":     "ethernets: {}",
		"/etc/netplan/c.yaml":     "network: {ethernets: [ens3]}",
		"/etc/netplan/d.yaml":     "network: {ethernet: {ens3: {}}}",
		networkd + "e.network":    "[Match\n",
		keyfiles + "f":            "id=a\n",
		scripts + "g":             "DEVICE=\"eth0\n",
		suse + "i":                "STARTMODE=auto\rBOOTPROTO=dhcp\r",
		keyfiles + "f2":           "[connection]\ntype=\"ethernet\"\n",
		suse + "h":                "\x00\x00",
	}, "unread interfaces\nunread a.yaml\nunread b.yaml\nunread c.yaml\nunread d.yaml\nunread e.network\nunread f unused\nunread f2 unused\nunread ifcfg-g\nunread ifcfg-h\nunread ifcfg-i"},
	"RHEL 10 reads no ifcfg": {tree{
		"/usr/sbin/NetworkManager": "", "/etc/systemd/system/multi-user.target.wants/NetworkManager.service": "-> /usr/sbin/NetworkManager",
		scripts + "eth0": "DEVICE=eth0\n", scripts + "eth1": "DEVICE='",
	}, "ethernet eth0 unused\nunread ifcfg-eth1 unused"},
	"RHEL 9 does": {tree{
		"/usr/sbin/NetworkManager": "", "/etc/systemd/system/multi-user.target.wants/NetworkManager.service": "-> /usr/sbin/NetworkManager",
		"/usr/lib64/NetworkManager/1.46.0/libnm-settings-plugin-ifcfg-rh.so": "", scripts + "eth0": "DEVICE=eth0\n",
	}, "ethernet eth0"},
	"networkd is installed and not enabled": {tree{
		"/lib/systemd/systemd": "", "/lib/systemd/systemd-networkd": "", "/sbin/ifup": "",
		networkd + "a.network": "[Match]\nName=eth1\n", "/etc/network/interfaces": "auto eth0\niface eth0 inet dhcp\n",
	}, "ethernet eth0 dhcp\nethernet eth1 unused"},
}

func TestLoad(t *testing.T) {
	for name, c := range formats {
		t.Run(name, func(t *testing.T) {
			want := strings.Split(strings.ReplaceAll(strings.TrimSpace(c.want), "\t", ""), "\n")
			if got := describe(Load(c.files.write(t))); !slices.Equal(got, want) {
				t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
			}
			windows := tree{}
			for file, text := range c.files {
				if windows[file] = text; strings.Contains(text, "\n") {
					windows[file] = strings.ReplaceAll(text, "\n", "\r\n")
				}
			}
			if got := describe(Load(windows.write(t))); !slices.Equal(got, want) {
				t.Errorf("with CRLF, got\n%s", strings.Join(got, "\n"))
			}
		})
	}
}

func TestKernelArgs(t *testing.T) {
	var args KernelArgs
	args.Read("menu", "ro net.ifnames=0 ifname=lan0:00:50:56:AA:00:01 ip=dhcp ip=lan0:dhcp ip=[2001:db8::2]::[2001:db8::1]:64:web:lan1:none ip=192.0.2.2::192.0.2.1:24::lan2:off")
	got := fmt.Sprint(args.KernelNames, args.Early, describe(Config{NameRules: args.NameRules}))
	if want := "true [lan0 lan1 lan2] [name lan0 for mac=00:50:56:aa:00:01]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAnExampleOfAPattern(t *testing.T) {
	for patterns, want := range map[string]string{"eth*": "eth0", "ens[12]9?": "ens190", "!eth*": "", "eth* ens* !eth0": "ens0", "eth[": "", "": ""} {
		if got := Globs(strings.Fields(patterns)).Example(); got != want {
			t.Errorf("%q: got %q, want %q", patterns, got, want)
		}
	}
}
