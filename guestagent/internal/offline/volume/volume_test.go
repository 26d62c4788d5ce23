package volume

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestIdentifyAgreesWithBlkid(t *testing.T) {
	for _, format := range []string{"mkfs.ext4 -q -L 'my root'", "mkfs.vfat -n EFI", "mkfs.vfat -F 32 -n EFI", "mkswap -L swap"} {
		path := filepath.Join(t.TempDir(), "image")
		out, err := exec.Command("sh", "-euc", `PATH=$PATH:/usr/sbin; truncate -s 34M "$1"; `+format+` "$1" >&2
			for tag in TYPE UUID LABEL; do blkid -p -o value -s $tag "$1"; done`, "sh", path).Output()
		if err != nil {
			t.Fatalf("%s: %v", format, err)
		}
		tags := strings.Split(string(out), "\n")
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		const size = 34 << 20
		if got, want := Identify(f, size), (Contents{Kind(tags[0]), tags[1], tags[2]}); got != want {
			t.Errorf("%s: got %+v, want %+v", format, got, want)
		}
		if _, err := f.WriteAt([]byte(raidMagic), size-8<<10); err != nil || Identify(f, size).Kind != RAID {
			t.Errorf("%s: half a mirror passes for a filesystem (%v)", format, err)
		}
	}
	if got := Identify(bytes.NewReader(nil), 0); got != (Contents{}) {
		t.Errorf("an empty device: got %+v", got)
	}
}

func TestParseFstab(t *testing.T) {
	const text = "\ufeff# A comment\r\nLABEL=my\\040data\t/var/lib/my\\040data/ xfs nofail,subvol=a,subvol=b 0 2\r\n" +
		"rubbish\n/dev/sda3 none swap sw\n  #/dev/sda9 /old ext4\n/dev/sda1 / ext4"
	want := []Entry{
		{"/dev/sda1", "/", "ext4", nil},
		{"LABEL=my data", "/var/lib/my data", "xfs", []string{"nofail", "subvol=a", "subvol=b"}},
		{"/dev/sda3", "none", "swap", []string{"sw"}},
	}
	if got := ParseFstab(text); !reflect.DeepEqual(got, want) || got[1].Value("subvol") != "b" {
		t.Errorf("got %+v", got)
	}
}

func TestNeed(t *testing.T) {
	for target, want := range map[string]Need{
		"/usr": Essential, "/usr/local": Essential, "/var": Essential, "/var/lib": Essential, "/boot": Essential,
		"/boot/efi": Optional, "/var/lib/mysql": Optional, "/home": Unneeded, "/variable": Unneeded, "/": Unneeded,
	} {
		if got := (Entry{Target: target}).Need(); got != want {
			t.Errorf("%s: got %d, want %d", target, got, want)
		}
	}
}

func TestMounts(t *testing.T) {
	var got []string
	for _, e := range Mounts(ParseFstab(`/dev/sda1 / ext4
/dev/sdb1 /home ext4
/dev/sdc1 /srv ext4
/srv/var /var none bind
/dev/sdd1 /var/log xfs noexec
/dev/sda2 /boot ext4
/dev/sda2 /boot ext4
/dev/sda3 swap swap
.host:/tools /opt fuse.vmhgfs-fuse defaults
.host:/ /mnt/hgfs vmhgfs defaults`)) {
		got = append(got, e.Target)
		if e.Target == "/opt" && e.Need() != Optional {
			t.Errorf("the guest cannot do without a shared folder")
		}
	}
	if want := []string{"/boot", "/opt", "/srv", "/var", "/var/log"}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFind(t *testing.T) {
	volumes := []Volume{
		{Node: "1", Names: []string{"/dev/sda1"}, Contents: Contents{VFAT, "AB12-CD34", "twin"}, PartUUID: "0badcafe-01", PartLabel: "EFI"},
		{Node: "2", Names: []string{"/dev/mapper/a-b"}, Contents: Contents{Ext4, "e", "twin"}},
		{Node: "3", Contents: Contents{Btrfs, "b", ""}},
		{Node: "4", Names: []string{"/dev/sdc"}, Contents: Contents{Btrfs, "b", ""}},
	}
	for source, want := range map[string]string{
		`UUID="ab12-cd34"`: "1", "/dev/disk/by-partuuid/0badcafe-01": "1", "PARTLABEL=EFI": "1", "/dev//sda1": "1",
		"/dev/disk/by-id/dm-name-a-b": "2", "UUID=b": "3", "/dev/sdc": "4", "LABEL=twin": "two", "LABEL=": "none", "/dev/sdb": "none",
	} {
		v, err := Find(volumes, source)
		if errors.Is(err, ErrAbsent) {
			v.Node = "none"
		} else if err != nil {
			v.Node = "two"
		}
		if v.Node != want {
			t.Errorf("%s: got %s, want %s", source, v.Node, want)
		}
	}
}

func TestTheRootsLinkNamesItsDiskAndNoOther(t *testing.T) {
	const link = "/dev/disk/by-id/ata-VMware_Virtual_IDE_Hard_Drive_01-part"
	for _, c := range []struct{ root, source, want string }{
		{"/dev/vda2", link + "2", "/dev/vda11"},
		{"/dev/vda2", link + "1", ""}, // The link is not of this partition.
		{"/dev/dm-2", link + "2", ""},
		{"/dev/vda2", "/dev/sda2", ""},
	} {
		volumes := []Volume{{Node: "/dev/vda2"}, {Node: "/dev/vda11"}, {Node: "/dev/vdaa11"}, {Node: "/dev/vdb11"}, {Node: "/dev/dm-11"}}
		NameAfter(volumes, c.root, c.source)
		if v, _ := Find(volumes, link+"11"); v.Node != c.want {
			t.Errorf("with the root on %s as %s, partition 11 is %q, want %q", c.root, c.source, v.Node, c.want)
		}
	}
}
