package catalogue

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol/fault"
)

func familyOf(c Catalogue, pkg string) string {
	for _, f := range c.Linux {
		if f.Matches(pkg) {
			return f.Name
		}
	}
	return ""
}

func wantFamilies(t *testing.T, c Catalogue, want map[string]string) {
	t.Helper()
	for pkg, family := range want {
		if got := familyOf(c, pkg); got != family {
			t.Errorf("%s is in the family %q, want %q", pkg, got, family)
		}
	}
}

func TestBuiltInLinuxFamilies(t *testing.T) {
	wantFamilies(t, Default(), map[string]string{
		"open-vm-tools": "vmware", "open-vm-tools-desktop": "vmware", "VMwareTools": "vmware", "kmod-vmware-tools-vmci": "vmware",
		"xe-guest-utilities": "xen", "xe-guest-utilities-xenstore": "xen",
		"hyperv-daemons": "hyperv", "hypervkvpd": "hyperv",
		"virtualbox-guest-utils": "virtualbox",
		"vmware-open-vm-tools":   "vmware", "vmware-open-vm-tools-kmod": "vmware", "open-vm-toolbox": "vmware", "vmware-tools": "vmware",
		"vmware-guest-kmp-default": "vmware", "libvmtools0": "vmware", "vmware-tools-esx-nox": "vmware",
		"linux-cloud-tools-common": "hyperv", "linux-azure-cloud-tools-5.4.0-1010": "hyperv", "hvtools-openrc": "hyperv",
		// The same vendors' other software.
		"kmod-vmware": "", "kmod-vmware-workstation": "", "vmware-workstation": "", "vmware-ovftool": "", "open-vmdk": "",
		"linux-azure": "", "linux-tools-common": "", "linux-image-cloud-amd64": "", "cloud-utils": "",
		"virtualbox": "", "virtualbox-guest-additions-iso": "", "vmware-horizon-client": "", "xserver-xorg-video-vmware": "",
		"xen-utils-common": "", "libxenstore4": "", "qemu-guest-agent": "", "cloud-init": "",
	})
}

func TestAVersion1FileExtendsAndNarrows(t *testing.T) {
	data, err := os.ReadFile("testdata/v1.toml")
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{string(data), "\ufeff" + strings.ReplaceAll(string(data), "\n", "\r\n")} {
		mine, err := Parse("v1.toml", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		all := Default().Merge(mine)
		wantFamilies(t, all.Select(nil, nil), map[string]string{
			"open-vm-tools": "vmware", "acme-vmware-hooks": "vmware", "open-vm-tools-sdmp": "",
			"hypervkvpd": "hyperv", "hypervvssd": "", "nutanix-guest-agent": "",
		})
		wantFamilies(t, all.Select([]string{"vmware"}, []string{"nutanix"}), map[string]string{
			"open-vm-tools": "", "nutanix-guest-agent": "nutanix",
		})
		if got := all.Linux[len(all.Linux)-1].Tarballs; len(got) != 1 || !slices.Equal(got[0].Args, []string{"--quiet"}) {
			t.Errorf("tarballs: %+v", got)
		}
	}
}

func TestParseExplainsMistakes(t *testing.T) {
	const entry = "[[linux]]\nfamily = 'mine'\n"
	const tarball = entry + "[[linux.tarball]]\nname = 'x'\nuninstaller = '/opt/remove'\n"
	for text, want := range map[string]string{
		"version = 2":                  "has format 2",
		"version = 2\nlater = true":    "has format 2",
		entry + "[[Linux]]":            "mine.toml:3: ",
		entry + "\nexcept = ['']\n\n":  `mine.toml:4: linux family "mine": "" is not`,
		"[[linux]]\npackages = ['a']":  `entry 1 has the family name ""`,
		"[[linux]]\nfamily = 'VMware'": "lower-case",
		entry + "package = ['a']":      `mine.toml:3: unknown key "package"; did you mean "packages"?`,
		entry + "packages = 'a'":       "mine.toml:3",
		entry + "packages = ['*']":     "would match too much",
		entry + "packages = ['lib*']":  "would match too much",
		entry + "except = ['a, b']":    "not one package name",
		entry + "packages = ['--all']": "not one package name",
		entry + "[[linux.tarball]]\nname = 'x'\nuninstaller = 'remove.sh'":         "not a full path",
		entry + "[[linux.tarball]]\nname = 'x'\nuninstaller = '/opt/['":            "not a full path",
		entry + "[[linux.tarball]]\nuninstaller = '/opt/remove'":                   "has no name",
		entry + "shared_folders = ['a, b']":                                        "not one filesystem type",
		entry + "shared_folders = ['']":                                            "not one filesystem type",
		entry + "kernel_modules = ['a b']":                                         "not one package name",
		tarball + "record = { format = 'shell' }":                                  "not a full path",
		tarball + "record = { path = '/a', format = 'ini' }":                       `neither "answers" nor "shell"`,
		tarball + "record = { path = '/a', format = 'shell', folder = '/opt' }":    "not the name of a setting",
		tarball + "record = { path = '/a', format = 'shell', cancel = ['A'] }":     "cancel needs the format",
		tarball + "record = { path = '/a', format = 'answers', cancel = ['A B'] }": "one answer",
	} {
		_, err := Parse("mine.toml", []byte(text))
		if !fault.Is(err, fault.InvalidInput) || !strings.Contains(fault.From(err).Explain(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestCheckNames(t *testing.T) {
	c := Default()
	if err := c.CheckNames([]string{"xen"}, []string{"vmware"}); err != nil {
		t.Error(err)
	}
	if err := c.CheckNames([]string{"VMWare"}, nil); !fault.Is(err, UnknownFamily) || fault.From(err).Next != `did you mean "vmware"?` {
		t.Errorf("a misspelt name: %v", err)
	}
	slip := Catalogue{Linux: []Linux{{Family: Family{Name: "hyper-v", OnRequest: true}}}}
	if err := c.Merge(slip).CheckNames(nil, nil); !fault.Is(err, UnknownFamily) || fault.From(err).Next != `did you mean "hyperv"?` {
		t.Errorf("a misspelt entry: %v", err)
	}
	emptied := Catalogue{Linux: []Linux{{Family: Family{Name: "hyperv", Replace: true}}}}
	if err := c.Merge(emptied).CheckNames(nil, nil); err != nil {
		t.Errorf("an emptied family: %v", err)
	}
	if err := c.CheckNames([]string{"xen"}, []string{"xen"}); !fault.Is(err, fault.InvalidInput) {
		t.Errorf("a name in both lists: %v", err)
	}
}
