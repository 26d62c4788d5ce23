//go:build linux

package bootsafe

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
)

const (
	cloudMarker = "/etc/cloud/cloud-init.disabled"
	cloudList   = "/etc/cloud/cloud.cfg.d/90-source.cfg"
	cloudRecord = "/var/lib/cloud/instances/web01/datasource"
)

func TestCloudInitKeepsTheGuestsIdentity(t *testing.T) {
	lan := ethernets("ens3: {addresses: [192.0.2.10/24]}")
	for name, c := range map[string]struct {
		files, added tree
		warning      string
	}{
		"VMware, by its list":   {added: tree{cloudMarker: cloudInitNote}},
		"OVF, by its record":    {files: tree{cloudList: "datasource_list: [NoCloud, OVF, None]", cloudRecord: "DataSourceOVF: DataSourceOVF [seed=iso]\n"}, added: tree{cloudMarker: cloudInitNote}},
		"repeated keys":         {files: tree{cloudList: "datasource_list: [NoCloud]\ndatasource_list:\n- VMware\n"}, added: tree{cloudMarker: cloudInitNote}},
		"OVF, from the disk":    {files: tree{cloudRecord: "DataSourceOVF: DataSourceOVF [seed=/var/lib/cloud/seed/ovf/ovf-env.xml]\n"}},
		"NoCloud":               {files: tree{cloudRecord: "DataSourceNoCloud: DataSourceNoCloud [seed=/dev/sr0][dsmode=net]\n"}},
		"a list with NoCloud":   {files: tree{cloudList: "datasource_list: [ VMware, NoCloud ]"}},
		"a template":            {files: tree{"/var/lib/cloud/data/instance-id": ""}},
		"off already":           {files: tree{cloudMarker: ""}},
		"a cache that it keeps": {files: tree{"/etc/cloud/cloud.cfg": "manual_cache_clean: True\n"}},
		"Azure":                 {files: tree{cloudRecord: "DataSourceAzure: DataSourceAzure [seed=/dev/sr0]\n"}, warning: "from Azure"},
		"too late":              {files: tree{cloudRecord: "DataSourceNone: DataSourceNone\n", "/var/lib/cloud/instances/a/datasource": "DataSourceVMware: x"}, warning: "already lost"},
		"a broken list":         {files: tree{cloudList: "datasource_list: [VMware"}, warning: "90-source.cfg"},
		"settings in /run":      {files: tree{"/run/netplan/50-cloud-init.yaml": lan}, added: tree{cloudMarker: cloudInitNote, "/etc/netplan/50-cloud-init.yaml": lan}},
		"a secret in /run":      {files: tree{"/run/netplan/50-cloud-init.yaml": lan + "  tunnels: {wg0: {key: a}}"}, warning: "copy that file"},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGuest(t)
			g.put(tree{cloudList: "datasource_list: [ VMware, None ]\n", "/var/lib/cloud/data/instance-id": "web01\n"})
			g.put(c.files)
			want := g.files()
			maps.Copy(want, c.added)
			g.stay()
			if got := strings.Join(g.warnings, "\n"); !strings.Contains(got, c.warning) || c.warning == "" && got != "" {
				t.Errorf("warned of %q, want %q", got, c.warning)
			}
			g.stay()
			compare(t, g.files(), want)
			if len(g.changes) != len(c.added) {
				t.Errorf("two runs reported %q", g.changes)
			}
			if sent := (protocol.Message{Receipt: &protocol.Receipt{Changes: g.changes}}).Clean().Receipt.Changes; !slices.Equal(sent, g.changes) {
				t.Errorf("the receipt cuts the changes short: %q", sent)
			}
		})
	}
}

// On Photon nothing but cloud-init gives the card its name.
func TestANameThatCloudInitGaveIsPinned(t *testing.T) {
	g := networkCase{nics: e1000s("lan0"), files: tree{
		cloudList: "datasource_list: [ VMware ]\n", "/var/lib/cloud/data/instance-id": "web01\n",
		networkdDir + "10-cloud-init-lan0.network": "[Match]\nName=lan0\nMACAddress=" + macA + "\n[Network]\nDHCP=yes\n",
	}}.guest(t)
	g.stay()
	g.stay()
	if _, rewritten := g.files()[rootfs.BackupDir+pinsFile]; g.pinned() != "a=lan0" || rewritten {
		t.Errorf("pinned %q, and reported %q", g.pinned(), g.changes)
	}
}
