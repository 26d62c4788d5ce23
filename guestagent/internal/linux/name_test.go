//go:build linux

package linux

import (
	"os"
	"testing"
	"testing/fstest"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

func TestNameOf(t *testing.T) {
	for want, files := range map[string]map[string]string{
		"CentOS Linux 7 (Core)":           {"os-release": "ID=\"centos\"\nPRETTY_NAME=\"CentOS Linux 7 (Core)\"\n", "redhat-release": "CentOS\n"},
		"CentOS release 6.10 (Final)":     {"redhat-release": "CentOS release 6.10 (Final)\n", "lsb-release": "LSB_VERSION=base-4.0\n"},
		"Oracle Linux Server release 6.9": {"redhat-release": "Red Hat\n", "oracle-release": "Oracle Linux Server release 6.9\n"},
		"SUSE Linux Enterprise Server 11": {"SuSE-release": "SUSE Linux Enterprise Server 11\nVERSION = 11\n"},
		"Ubuntu 10.04.4 LTS":              {"lsb-release": "DISTRIB_ID=Ubuntu\nDISTRIB_DESCRIPTION=\"Ubuntu 10.04.4 LTS\"\n", "debian_version": "squeeze/sid\n"},
		"Debian GNU/Linux 6.0.10":         {"debian_version": "6.0.10\n"},
		"Linux":                           {"os-release": "ID=mine\n", "redhat-release": "\n"},
	} {
		root, etc := t.TempDir(), fstest.MapFS{}
		for name, text := range files {
			etc["etc/"+name] = &fstest.MapFile{Data: []byte(text)}
		}
		if err := os.CopyFS(root, etc); err != nil {
			t.Fatal(err)
		}
		if got := nameOf(rootfs.At(root)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
