//go:build linux

package bootsafe

import (
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

const (
	lvmConf       = "/etc/lvm/lvm.conf"
	systemDevices = "/etc/lvm/devices/system.devices"
)

func physicalVolume(names ...string) bootconf.Disk {
	return bootconf.Disk{Names: names, Type: "LVM2_member", UUID: "AAAAAA-AAAA-AAAA-AAAA-AAAA-AAAA-AAAAA1"}
}

func TestLVMFiltersAsTheyArrive(t *testing.T) {
	bothWays(t, func(_ *testing.T, g *fakeGuest) {
		g.Facts.Disks = append(g.Facts.Disks, physicalVolume("/dev/sda2", "/dev/disk/by-id/ata-A-part2"))
		stock := g.lay("lvm-filter-sles-stock")[lvmConf]
		g.wantReady()
		g.wantFile(lvmConf, stock)

		narrow := g.lay("lvm-filter-with-comment")[lvmConf]
		g.stay()
		g.wantFile(lvmConf, narrow)
		g.wantReady()
		g.wantFile(lvmConf, strings.Replace(narrow, `"a|`, `"`+acceptVirtioBlock+`", "a|`, 1))
		g.wantSettled()
	})
}

func TestLVMFilters(t *testing.T) {
	const refused = "refused"
	for filter, want := range map[string]string{
		`filter = [ "r|loop[0-9]|", "a|^/dev/sd[ab]|" ]`:             "",
		`filter = [ "a|/dev/[sv]d.*|", "r|.*|" ]`:                    "",
		`filter = [ "a|lvm-pv-uuid-AAAAAA|", "r|.*|" ]`:              "",
		`filter = "r|/dev/sdc|"`:                                     "",
		`preferred_names = [ "^/dev/[hs]d" ] # filter = [ "r|vd|" ]`: "",
		`filter = "r|vd|"`:                                           acceptVirtioBlock,
		`global_filter = [ 'a(sd.*)', "r/.*/", ]`:                    acceptVirtioBlock,
		`filter = [ "a|by-id/ata-[AB]|", "r|.*|" ]`:                  acceptAnyVirtio,
		`filter = [ "a|^/dev/sda2$|", "r|.*|" ]`:                     refused,
		`filter = [ "r|^/dev/sdb|" ]`:                                refused,
	} {
		g := newGuest(t)
		g.Facts.Disks = append(g.Facts.Disks, physicalVolume("/dev/sda2", "/dev/disk/by-id/ata-A-part2"), physicalVolume("/dev/sdb", "/dev/disk/by-id/ata-B"))
		before := "devices {\n" + filter + "\n}\n"
		g.put(tree{lvmConf: before})
		proof, after := g.run(), g.files()[lvmConf]
		if changed := after != before; ready(proof) == (want == refused) || changed != (want != "" && want != refused) || changed && !strings.Contains(after, want) {
			t.Errorf("%s: got %+v and\n%s", filter, proof, after)
		}
	}

	// Neither file alone picks by bus.
	g := newGuest(t)
	g.put(tree{lvmConf: `devices { filter = "r|.*|" }`, "/etc/lvm/lvmlocal.conf": `devices/filter = [ "a|sda|" ]`})
	g.wantReady()
	g.wantIn("/etc/lvm/lvmlocal.conf", acceptVirtioBlock)
}

func TestAFilterOfOtherHardware(t *testing.T) {
	for _, pattern := range []string{"^/dev/mapper/mpath.*", "^/dev/nvme0n1p3$", "/dev/disk/by-id/scsi-36000c291-part2"} {
		filter := tree{lvmConf: `devices { filter = [ "a|` + pattern + `|", "r|.*|" ] }`}
		g := newGuest(t)
		g.put(filter)
		g.Facts.Cmdline, g.Facts.Disks = "", append(g.Facts.Disks, physicalVolume("/dev/sda2", "/dev/vda2"))
		g.wantReady()
		g.wantIn(lvmConf, acceptAnyVirtio)
		g.wantSettled()

		g.put(filter)
		g.Facts.Disks = append(g.Facts.Disks, physicalVolume("/dev/sdb", "/dev/vdb"))
		wantRefusal(t, g.run(), busName, errUnknownVolume.Error())
	}
}

func TestAWiderFilterShowsNoDiskOfASAN(t *testing.T) {
	for accepted, want := range map[string]string{"^/dev/sda2$": acceptVirtioBlock, "by-id/ata-A": ""} {
		g, san := newGuest(t), physicalVolume("/dev/sdc")
		san.Remote = true
		g.Facts.Disks = append(g.Facts.Disks, physicalVolume("/dev/sda2", "/dev/disk/by-id/ata-A-part2"), san)
		g.put(tree{lvmConf: `devices { global_filter = [ "a|` + accepted + `|", "r|.*|" ] }`})
		if proof := g.run(); want == "" {
			wantRefusal(t, proof, busName, errShowsVolume.Error())
		}
		g.wantIn(lvmConf, want)
	}
}

func TestLVMDevicesFile(t *testing.T) {
	const mended = "VERSION=1.1.3\nIDTYPE=devname IDNAME=/dev/sda2 DEVNAME=/dev/sda2 PVID=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA1 PART=2\n"
	for name, move := range map[string]func(*fakeGuest){"platform 2": (*fakeGuest).stay, "platform 3": (*fakeGuest).wantReady} {
		t.Run(name, func(t *testing.T) {
			bothWays(t, func(_ *testing.T, g *fakeGuest) {
				before := g.lay("lvm-devices-file")[systemDevices]
				g.put(tree{lvmConf: "devices {\n\t# search_for_devnames = \"auto\"\n}\n"})
				move(g)
				g.wantFile(systemDevices, mended)
				g.wantFile(rootfs.BackupDir+systemDevices, before)
				g.wantIn(lvmConf, "devices {\n\tsearch_for_devnames = \"all\"")
			})
		})
	}

	// A WWID that came along needs nothing until the disk moves, or at all on a SAN.
	g := newGuest(t)
	before := g.lay("lvm-devices-file")[systemDevices]
	g.put(tree{"/sys/block/sda/device/wwid": "naa.6000c290000000000000000000000001\n"})
	g.stay()
	san := physicalVolume("/dev/sdc")
	san.Remote = true
	g.Facts.Disks = append(g.Facts.Disks, san)
	g.wantReady()
	g.wantFile(systemDevices, before)
	g.wantFile(lvmConf, "")
}
