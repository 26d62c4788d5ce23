//go:build linux

package offline

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux"
	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

func TestTheKernelArgumentAloneMakesNoScratchVM(t *testing.T) {
	name, value, _ := strings.Cut(protocol.ScratchArgument, "=")
	t.Setenv(name, value)
	if InScratchVM() {
		t.Errorf("a process that is not the first takes itself for a scratch VM")
	}
}

func TestEveryBlockDeviceIsFoundByItsNumber(t *testing.T) {
	sys, dir := t.TempDir(), filepath.Join(t.TempDir(), "block")
	devices := map[string]string{"254:0": "vda", "254:2": "vda/vda2", "253:0": "dm-0"}
	for number, name := range devices {
		if err := os.Symlink("../../devices/virtual/block/"+name, filepath.Join(sys, number)); err != nil {
			t.Fatal(err)
		}
	}
	if err := aliasNumbers(sys, dir); err != nil {
		t.Fatal(err)
	}
	for number, name := range devices {
		if got, err := os.Readlink(filepath.Join(dir, number)); got != "/dev/"+filepath.Base(name) {
			t.Errorf("%s leads to %q: %v", number, got, err)
		}
	}
}

func TestChoosingTheRoot(t *testing.T) {
	on := func(name string, kind volume.Kind) volume.Volume {
		return volume.Volume{Node: name, Names: []string{"/dev/" + name}, Contents: volume.Contents{Kind: kind, UUID: name}}
	}
	a, b, luks, ntfs := on("a", volume.Ext4), on("b", volume.Btrfs), on("c", volume.LUKS), on("d", volume.NTFS)
	system := func(v volume.Volume, subvolume, fstab string) root {
		return root{v, subvolume, volume.ParseFstab(fstab)}
	}
	for name, c := range map[string]struct {
		more   []volume.Volume
		closed []string
		roots  []root
		want   string
	}{
		"no fstab":             {roots: []root{system(a, "", "")}, want: "/dev/a"},
		"a backup":             {roots: []root{system(a, "", "UUID=b / btrfs"), system(b, "", "UUID=b / btrfs")}, want: "/dev/b"},
		"a snapshot":           {roots: []root{system(b, "@old", "UUID=b / btrfs subvol=/@"), system(b, "@", "UUID=b / btrfs subvol=/@")}, want: "/dev/b @"},
		"an old bus name":      {roots: []root{system(a, "", "/dev/cciss/c0d0p1 / ext4")}, want: "/dev/a"},
		"encrypted data":       {more: []volume.Volume{luks, ntfs}, roots: []root{system(a, "", "UUID=a / ext4")}, want: "/dev/a"},
		"two systems":          {roots: []root{system(a, "", "UUID=a / ext4"), system(b, "", "UUID=b / btrfs")}, want: string(manyRoots)},
		"a backup of LUKS":     {more: []volume.Volume{luks}, roots: []root{system(a, "", "/dev/mapper/root / ext4")}, want: string(encrypted)},
		"a backup of thin LVM": {closed: []string{"thin"}, roots: []root{system(a, "", "/dev/vg/root / ext4")}, want: string(noRoot)},
		"only a backup":        {roots: []root{system(a, "", "UUID=b / btrfs")}, want: string(noRoot)},
		"Windows":              {more: []volume.Volume{ntfs}, want: "Windows"},
	} {
		r, err := storage{volumes: append(c.more, a, b), closed: c.closed}.choose(c.roots)
		got := r.String()
		if errors.Is(err, errWindows) {
			got = "Windows"
		} else if err != nil {
			got = string(fault.From(err).Code)
		}
		if got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestStepsComeInTheOrderOfAPrep(t *testing.T) {
	g := guest{sys: linux.System()}
	g.sys.BeforeRemoval, g.sys.AfterPayloads = []agent.Step{{Name: "before"}}, []agent.Step{{Name: "after"}}
	for want, orders := range map[string]protocol.Orders{
		"plan before remove payloads after mend-settings":               {},
		"plan install-service before remove payloads after boot-safety": {Agent: true, BootSafety: true},
	} {
		var names []string
		for _, s := range g.steps(orders, nil) {
			names = append(names, s.Name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
