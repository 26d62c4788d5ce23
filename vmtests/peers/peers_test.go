//go:build soak

// Package peers checks the guest agent's readers against the programs whose
// files they read. The checks sit beside the readers, under the build tag
// "peer". They make volumes and rename cards, so they run in a throwaway VM.
package peers

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// image has the programs, and starts none of them.
var image = lab.Image{
	Name:     "peers",
	Packages: []string{"udev", "lvm2", "multipath-tools", "netplan.io", "ifupdown", "network-manager", "debconf"},
	Modules:  []string{"dm_mod", "dummy"},
	Setup: `mv /sbin/modprobe /tmp/; rm -f /sbin/init /sbin/poweroff /sbin/reboot
		sh -eu /lab/setup-lean
		mv -f /tmp/modprobe /sbin/
		echo 'modprobe -a e1000 dm_mod' >/etc/on-boot`,
}

// devices are two cards, and three blank disks. The kernel names the two on IDE in
// either order, so the root is not among them.
func devices(t *testing.T, l *lab.Libvirtd) string {
	xml := strings.Repeat(`<interface type='user'><model type='e1000'/><rom enabled='no'/></interface>`, 2)
	for dev, bus := range map[string]string{"hda": "ide", "hdb": "ide", "vda": "virtio"} {
		file := filepath.Join(l.Dir, dev+".raw")
		lab.Run(t, "truncate", "-s", "32M", file)
		l.Give(file)
		xml += `<disk type='file'><source file='` + file + `'/><target dev='` + dev + `' bus='` + bus + `'/><serial>blank-` + dev + `</serial></disk>`
	}
	return xml
}

// programs compiles the tests of each package that has any with the tag.
func programs(t *testing.T) map[string][]byte {
	built := map[string][]byte{}
	lab.Must(t, filepath.WalkDir("../../guestagent", func(path string, _ fs.DirEntry, err error) error {
		name := "/peers/" + filepath.Base(filepath.Dir(path))
		if err != nil || !strings.HasSuffix(path, "_test.go") || built[name] != nil {
			return err
		}
		source, err := os.ReadFile(path)
		if constraint, _, _ := strings.Cut(string(source), "\n"); !strings.HasPrefix(constraint, "//go:build") || !strings.Contains(constraint, "peer") {
			return err
		}
		program := filepath.Join(t.TempDir(), "program")
		lab.Script(t, filepath.Dir(path), `CGO_ENABLED=0 go test -c -tags peer -ldflags '-s -w' -o "$1"`, program)
		built[name], err = os.ReadFile(program)
		return err
	}))
	return built
}

func TestSoakReadersAgreeWithTheRealPrograms(t *testing.T) {
	files := programs(t)
	if len(files) == 0 {
		t.Fatal("no package has tests with the tag")
	}
	l := lab.StartLibvirtd(t)
	vm := l.Boot(lab.Guest{
		Image: &image, Root: lab.Drive{Dev: "vdb", Bus: "virtio"}, Files: files,
		MemoryMiB: 768, Devices: devices(t, l), Cmdline: "vmprep.lab.peers",
	})
	for _, program := range slices.Sorted(maps.Keys(files)) {
		out, code := vm.TryExec("cd /tmp; " + program + " -test.run ^TestPeer -test.v")
		if code != 0 || !strings.Contains(out, "--- PASS") {
			t.Errorf("%s failed", program)
		}
		t.Logf("%s\n%s", program, out)
	}
}
