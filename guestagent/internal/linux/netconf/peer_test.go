//go:build linux && peer

package netconf

import (
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func run(t *testing.T, input string, argv ...string) (string, error) {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Logf("%s: %s", argv[0], &complaints)
	}
	return string(out), err
}

func mustRun(t *testing.T, input string, argv ...string) string {
	t.Helper()
	out, err := run(t, input, argv...)
	if err != nil {
		t.Fatalf("%q: %v", argv, err)
	}
	return out
}

// promises leaves out how a stack is written, in which netplan and networkd differ.
func promises(c Config) []string {
	for i := range c.Profiles {
		p := &c.Profiles[i]
		p.Lower, p.Master, p.Stacked = nil, "", p.Stacked && p.Kind == Ethernet
	}
	return slices.Sorted(slices.Values(describe(c)))
}

const generate = "/usr/libexec/netplan/generate"

func TestPeerNetplanGeneratesWhatWasRead(t *testing.T) {
	files := netplanSample.write(t)
	read := promises(Load(files))
	mustRun(t, "", generate, "--root-dir", files.Root())
	generated := tree{}
	for _, file := range files.Glob("/run/systemd/network/*") {
		generated[strings.Replace(file, "/run", "/etc", 1)] = files.Value(file)
	}
	if got := promises(Load(generated.write(t))); !slices.Equal(got, read) || len(got) == 0 {
		t.Errorf("netplan wrote\n%s\nand the reader found\n%s", strings.Join(got, "\n"), strings.Join(read, "\n"))
	}
}

func TestPeerNetplanRefusesWhatIsUnread(t *testing.T) {
	for _, text := range []string{
		"", "# Nothing.\n", "network:\n  version: 2\n", "network: [", "- a", "ethernets: {}", "network:\n\tversion: 2",
		"network: {ethernets: [ens3]}", "network: {ethernet: {ens3: {}}}", "network: {ethernets: {ens3: {dhcp4: true}, ens3: {dhcp6: true}}}",
	} {
		files := tree{"/etc/netplan/a.yaml": text}.write(t)
		if _, err := run(t, "", generate, "--root-dir", files.Root()); (err != nil) != (len(Load(files).Unread) > 0) {
			t.Errorf("%q: netplan gave %v, and the reader %q", text, err, describe(Load(files)))
		}
	}
}

func TestPeerIfupdownStartsWhatWasRead(t *testing.T) {
	sample := maps.Clone(ifupdownSample)
	const main = "/etc/network/interfaces"
	sample[main] = strings.Replace(sample[main], "source /etc/network/", "source ", 1)
	files := sample.write(t)
	if err := os.MkdirAll("/run/network", 0o755); err != nil {
		t.Fatal(err)
	}
	query := func(args ...string) string {
		return mustRun(t, "", append([]string{"ifquery", "-i", files.Local(main)}, args...)...)
	}
	started := strings.Fields(query("--list") + query("--list", "--allow=hotplug"))
	var read []string
	for _, p := range Load(files).Profiles {
		// The hooks of ifenslave and bridge-utils start the rest.
		if p.AtBoot && !p.Stacked {
			read = append(read, p.ID)
		}
		for _, a := range p.Addresses {
			if out := query(p.ID); !strings.Contains(out, "address: "+a.Addr().String()) {
				t.Errorf("%s has %s, and ifquery says\n%s", p.ID, a, out)
			}
		}
	}
	slices.Sort(started)
	if slices.Sort(read); !slices.Equal(started, slices.Compact(read)) {
		t.Errorf("ifupdown starts %q, and the reader found %q", started, read)
	}
}

func TestPeerNetworkManagersProfilesAreRead(t *testing.T) {
	for args, want := range map[string]string{
		"ethernet ifname ens192 mac 00:50:56:aa:00:01 ipv4.method manual ipv4.addresses 192.0.2.10/24,192.0.2.11/25 ipv4.gateway 192.0.2.1": "ethernet ens192 mac=00:50:56:aa:00:01 192.0.2.10/24 192.0.2.11/25",
		"ethernet match.driver vmxnet3,e1000 match.interface-name ens*,!ens4 autoconnect no":                                                "ethernet ens*,!ens4 driver=vmxnet3,e1000 dhcp manual",
		"ethernet ifname ens224 master bond0 slave-type bond cloned-mac 02:00:00:00:00:01":                                                  "ethernet ens224 assigned=02:00:00:00:00:01 in=bond0 stacked",
		"vlan ifname front dev ens192 id 100": "vlan front dhcp on=ens192",
	} {
		written := mustRun(t, "", strings.Fields("nmcli --offline connection add type "+args)...)
		written = written[max(0, strings.Index(written, "[connection]")):] // nmcli prints its warnings first.
		if got := describe(Load(tree{keyfiles + "a": written}.write(t))); len(got) == 0 || got[0] != want {
			t.Errorf("got %q, want %q, from\n%s", got, want, written)
		}
	}
	// An old profile means the same once NetworkManager has written it anew.
	old := formats["NetworkManager"].files[keyfiles+"a"]
	old = strings.Replace(old, "u-1", "11111111-2222-4333-8444-555555555555", 1)
	rewritten := mustRun(t, old, "nmcli", "--offline", "connection", "modify", "connection.id", "a")
	if was, now := describe(Load(tree{keyfiles + "a": old}.write(t))), describe(Load(tree{keyfiles + "a": rewritten}.write(t))); !slices.Equal(was, now) {
		t.Errorf("%q became %q", was, now)
	}
}
