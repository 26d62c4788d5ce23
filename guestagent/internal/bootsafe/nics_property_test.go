//go:build linux

package bootsafe

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
	"github.com/vmprep/vmprep/protocol"
)

// randomNetwork mixes formats, names, and addresses that are present and gone.
func randomNetwork(random *rand.Rand) networkCase {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	c := networkCase{files: tree{}}
	c.nics = e1000s([][]string{{"ens3"}, {""}, {"ens3", "ens4"}, {"", ""}, {"eth0", "eth1"}}[random.IntN(5)]...)
	macs := []string{macA, macB, oldMAC, oldMAC2}
	random.Shuffle(len(macs), func(i, j int) { macs[i], macs[j] = macs[j], macs[i] })
	for i, n := range random.Perm(5)[:1+random.IntN(3)] {
		name, mac, address := []string{"ens3", "ens192", "ens224", "eth0", "eth1"}[n], macs[i], fmt.Sprintf("192.0.2.%d/24", 10+i)
		switch random.IntN(5) {
		case 0:
			c.files[interfacesFile] += staticStanza(name, 10+i)
		case 1:
			c.files[ifcfgDir+name] = "DEVICE=" + name + "\n" + pick("", "HWADDR="+mac) + "\n" + pick("BOOTPROTO=dhcp", "IPADDR="+address)
		case 2:
			c.files[keyfileDir+name] = keyfile(pick("", "interface-name="+name), "[ethernet]\nmac-address="+mac+"\n[ipv4]\naddress1="+address)
		case 3:
			c.files["/etc/netplan/"+name+".yaml"] = ethernets(name + ": {match: {macaddress: '" + mac + "'}, set-name: " + name + ", addresses: [" + address + "]}")
		default:
			c.files[interfacesFile] += staticStanza(name, 10+i)
			c.files[persistentNet] += persistentRule(mac, name)
		}
	}
	return c
}

// Whatever the settings, the advice for a doubt settles it, and one run is
// enough, before the restart and after it.
func TestOneRunIsEnoughForAnyNetwork(t *testing.T) {
	advice := regexp.MustCompile(`mac = "(.*?)", name = "(.*?)"`)
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := randomNetwork(rand.New(rand.NewPCG(seed, 0)))
			g := &fakeGuest{t: t, Guest: Guest{Root: t.TempDir(), Facts: Facts{NICs: c.nics, Cmdline: c.nics[0].Name}}}
			g.put(c.files)
			g.put(tree{udevDaemons[0]: ""})
			// run stages its edits in one tree, to spare the disk.
			sys := g.system()
			run := func() (findings, state string) {
				p := &plan{Guest: g.Guest, sys: sys}
				p.block(p.nameNICs(t.Context()))
				for _, b := range p.blockers {
					findings += b.Explain()
				}
				for _, name := range sys.Glob("/etc/*/*", "/etc/*/*/*") {
					state += sys.Value(name) + "\n"
				}
				return findings, state
			}
			findings, once := run()
			for _, pair := range advice.FindAllStringSubmatch(findings, -1) {
				g.NICNames = append(g.NICNames, protocol.NICName{MAC: pair[1], Name: pair[2]})
			}
			if g.NICNames != nil {
				if findings, once = run(); strings.Contains(findings, "not certain") {
					t.Fatalf("%v in %q left %s", g.NICNames, c.files, findings)
				}
			}
			if _, twice := run(); twice != once {
				t.Fatalf("%v: a second run turned\n%s\ninto\n%s", c.nics, once, twice)
			}
			for _, rule := range udev.Parse(sys.Value(pinsFile)) {
				for i, nic := range c.nics {
					if nic.Name != "" && nic.MAC == rule.Pairs[3].Value {
						c.nics[i].Name = rule.Pairs[4].Value
					}
				}
			}
			if _, later := run(); later != once {
				t.Fatalf("%v: a run after the restart turned\n%s\ninto\n%s", c.nics, once, later)
			}
		})
	}
}
