//go:build linux

package bootsafe

import (
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
)

// lay puts a folder of testdata over the guest, and returns its files.
func (g *fakeGuest) lay(name string) tree {
	files, dir := tree{}, os.DirFS("testdata/"+name)
	must(g.t, fs.WalkDir(dir, ".", func(path string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() {
			data, err := fs.ReadFile(dir, path)
			files["/"+path] = string(data)
			return err
		}
		return err
	}))
	g.put(files)
	return files
}

// bothWays runs a test on a running guest and on a stopped one.
func bothWays(t *testing.T, test func(*testing.T, *fakeGuest)) {
	t.Run("running", func(t *testing.T) { test(t, newGuest(t)) })
	t.Run("stopped", func(t *testing.T) {
		g := newGuest(t)
		g.Facts.Cmdline, g.Facts.NICs = "", nil
		test(t, g)
	})
}

func (g *fakeGuest) wantFile(name, want string) {
	g.t.Helper()
	if got := g.files()[name]; got != want {
		g.t.Errorf("%s holds\n%s\nwant\n%s", name, got, want)
	}
}

func (g *fakeGuest) wantIn(name string, wants ...string) {
	g.t.Helper()
	for _, want := range wants {
		if got := g.files()[name]; !strings.Contains(got, want) {
			g.t.Errorf("%s lacks %q:\n%s", name, want, got)
		}
	}
}

// wantSettled checks that another run changes nothing.
func (g *fakeGuest) wantSettled() {
	g.t.Helper()
	before := g.files()
	g.wantReady()
	compare(g.t, g.files(), before)
}

func TestEveryFindingIsReportedAtOnce(t *testing.T) {
	g := newGuest(t)
	g.lay("udev-rule-for-sd-disk")
	g.put(tree{
		"/etc/fstab":             "/dev/sdy1 /a ext4\n/dev/sdz1 /b ext4\n",
		"/etc/mdadm.conf":        "DEVICE /dev/sd*",
		"/etc/modprobe.d/a.conf": "blacklist virtio_blk\n",
	})
	g.free = 0
	proof := g.run()
	wants := []string{"/dev/sdy1", "/dev/sdz1", "line 1 of /etc/udev/rules.d/99-oracle-asmdevices.rules", "mdadm.conf", "a.conf", "MiB free"}
	if len(proof.Ready) > 0 || len(proof.Blockers) != len(wants) {
		t.Fatalf("got %+v", proof)
	}
	for i, want := range wants {
		if !strings.Contains(proof.Blockers[i].Cause, want) || !strings.Contains(proof.Reason, want) {
			t.Errorf("finding %d is %q, want %q", i, proof.Blockers[i].Cause, want)
		}
	}
}

func TestSharedFoldersNoLongerHoldUpABoot(t *testing.T) {
	for name, move := range map[string]func(*fakeGuest){
		"platform 2": (*fakeGuest).stay,
		"platform 3": (*fakeGuest).wantReady,
		"platform 3, refused": func(g *fakeGuest) {
			g.free = 0
			wantRefusal(g.t, g.run(), noSpace, "")
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := newGuest(t)
			before := g.lay("shared-folder-in-fstab")["/etc/fstab"]
			move(g)
			g.wantFile("/etc/fstab", strings.Replace(before, "allow_other", "allow_other,nofail", 1))
			if !slices.Contains(g.changes, "added nofail to the shared folders /mnt/hgfs in /etc/fstab") || len(g.warnings) != 1 {
				t.Errorf("reported %q and %q", g.changes, g.warnings)
			}
		})
	}
	g := newGuest(t)
	g.Removed = catalogue.Default().Select([]string{"vmware"}, nil)
	before := g.lay("shared-folder-in-fstab")["/etc/fstab"]
	g.stay()
	g.wantFile("/etc/fstab", before)
}

func TestTwoRulesEditOneFile(t *testing.T) {
	g := newGuest(t)
	const before = "/dev/sda1 / ext4 defaults 0 1\ndocs /media/docs vboxsf uid=1000 0 0\n"
	g.put(tree{"/etc/fstab": before})
	g.wantReady()
	g.wantFile("/etc/fstab", "UUID=r-1 / ext4 defaults 0 1\ndocs /media/docs vboxsf uid=1000,nofail 0 0\n")
	g.wantFile(rootfs.BackupDir+"/etc/fstab", before)
}

func TestResumeFromADiskOfOtherHardware(t *testing.T) {
	bothWays(t, func(_ *testing.T, g *fakeGuest) {
		g.lay("sles-resume-by-path")
		g.wantReady()
		g.wantFile("/etc/default/grub", `GRUB_CMDLINE_LINUX_DEFAULT="splash=silent resume=UUID=99999999-2222-4333-8444-555555555555 quiet"`+"\n")
	})
	g := newGuest(t)
	g.put(tree{"/etc/fstab": g.lay("sles-resume-by-path")["/etc/fstab"] + "UUID=2 swap swap defaults 0 0\n"})
	wantRefusal(t, g.run(), busName, "by-path")
}

func TestNamesThatStayedWithTheOldHypervisor(t *testing.T) {
	bothWays(t, func(t *testing.T, g *fakeGuest) {
		fstab := g.lay("sles-resume-by-path")["/etc/fstab"] + "/dev/sda1 /srv xfs\n/dev/disk/by-id/scsi-36000c291-part1 /data xfs defaults 0 2\n"
		g.put(tree{"/etc/fstab": fstab})
		g.stay()
		g.wantIn("/etc/default/grub", "resume=UUID=9999")
		g.wantFile("/etc/fstab", fstab)
		g.wantFile("/boot/grub/grub.cfg", grubMenu)
		if len(g.warnings) != 1 || !strings.Contains(g.warnings[0], "line 4: /dev/disk/by-id/scsi-36000c291-part1") {
			t.Errorf("warned of %q", g.warnings)
		}
	})
}

func TestADiskThatABootWouldDoWithout(t *testing.T) {
	g := newGuest(t)
	g.put(tree{"/etc/fstab": "/dev/sdb1 /data xfs nofail 0 2\n/dev/hdc /media/cd udf,iso9660 nofail\n"})
	if g.wantReady(); len(g.warnings) != 1 || !strings.Contains(g.warnings[0], "for /data") {
		t.Errorf("warned of %q", g.warnings)
	}
	g.Facts.Cmdline, g.Facts.Disks = "", append(g.Facts.Disks, bootconf.Disk{Type: "xfs", UUID: "on another bus"})
	wantRefusal(t, g.run(), busName, "for /data")
}

func TestMultipathNames(t *testing.T) {
	const fstab = "/dev/mapper/data1 /data xfs defaults 0 0\n/dev/mapper/mpathb /san xfs _netdev 0 0\n/dev/mapper/data-lv /lv xfs\n"
	files := tree{
		"/etc/fstab":              fstab,
		"/etc/multipath.conf":     "multipaths {\n multipath {\n  wwid 36000c291\n  alias data # local\n }\n}\n",
		"/etc/multipath/bindings": "# alias wwid\nmpathb 360014052\n",
	}
	g := newGuest(t)
	g.put(files)
	g.Facts.Disks = append(g.Facts.Disks,
		bootconf.Disk{Names: []string{"/dev/dm-1", "/dev/mapper/data1"}, UUID: "d-1", Multipath: true},
		bootconf.Disk{Names: []string{"/dev/dm-2", "/dev/mapper/mpathb"}, UUID: "s-1", Multipath: true, Remote: true})
	g.wantReady()
	g.wantFile("/etc/fstab", strings.Replace(fstab, "/dev/mapper/data1", "UUID=d-1", 1))

	// A scratch VM makes no maps, so it cannot tell which disk that is.
	g = newGuest(t)
	g.put(files)
	g.Facts.Cmdline = ""
	if proof := g.run(); len(proof.Blockers) != 1 || !strings.Contains(proof.Reason, "line 1: /dev/mapper/data1") {
		t.Errorf("got %+v", proof)
	}
}

func TestUdevRulesForDisks(t *testing.T) {
	bothWays(t, func(t *testing.T, g *fakeGuest) {
		g.lay("udev-rule-for-sd-disk")
		wantRefusal(t, g.run(), busName, "99-oracle-asmdevices.rules picks a disk by `KERNEL==\"sd?1\"`")
	})
	for rules, blocks := range map[string]bool{
		`KERNEL=="sd[b-e]", OWNER="grid"`:                                                   true,
		`KERNEL=="sdb1|sdc1", ACTION=="add", RUN+="/bin/raw /dev/raw/raw1 %N"`:              true,
		"KERNEL==\"sd*\", \\\n  GROUP:=\"dba\"":                                             true,
		"KERNEL!=\"sd*\", GOTO=\"end\"\nENV{DEVTYPE}==\"partition\", MODE=\"0660\"":         true,
		`ENV{ID_SERIAL}=="36000c29", SYMLINK+="asm/a"`:                                      true,
		`KERNEL=="[sv]d*", PROGRAM=="/lib/udev/scsi_id -g $devnode", SYMLINK+="asm/%c"`:     true,
		`SUBSYSTEM=="block", KERNELS=="2:0:1:0", SYMLINK+="data"`:                           true,
		`SUBSYSTEM=="block", ATTRS{vendor}=="VMware  ", OWNER="sybase"`:                     true,
		`ENV{DEVNAME}=="/dev/sdb1", OWNER="grid"`:                                           true,
		`ENV{DEVLINKS}=="*scsi-36000c29*", OWNER="grid"`:                                    true,
		`SYMLINK=="disk/by-id/wwn-0x6000c29", OWNER="grid"`:                                 true,
		`DEVPATH=="*/2:0:1:0/block/*", OWNER="grid"`:                                        true,
		`KERNEL=="dm-*", ENV{DM_NAME}=="asm0?", OWNER="grid"`:                               true,
		`KERNEL=="sd*|vd*", ENV{ID_PART_ENTRY_UUID}=="a", SYMLINK+="asm/a"`:                 false,
		`KERNEL=="?d?1", ENV{ID_FS_LABEL}=="DATA", OWNER="grid"`:                            false,
		`KERNEL=="sd*", ATTR{queue/scheduler}="none"`:                                       false,
		`# KERNEL=="sd?1", OWNER="grid"`:                                                    false,
		`KERNEL=="xvd*", PROGRAM="/sbin/ec2udev %k", SYMLINK+="%c"`:                         false,
		`KERNEL=="sd*", SUBSYSTEMS=="usb", GROUP="backup"`:                                  false,
		`KERNEL=="sd*", ATTRS{vendor}=="NETAPP", GROUP="dba"`:                               false,
		`SUBSYSTEM=="block", ENV{ID_CDROM}=="?*", ENV{ID_PATH}=="pci-1", SYMLINK+="cdrom"`:  false,
		`SUBSYSTEM=="tty", ENV{ID_SERIAL}=="FTDI_1", SYMLINK+="modem"`:                      false,
		`ENV{DM_NAME}=="vg-asm", OWNER="grid"`:                                              false,
		`SUBSYSTEMS=="scsi", ATTRS{vendor}=="VMware", RUN+="/bin/sh -c 'echo 180 >/sys/t'"`: false,
		"KERNEL!=\"sd*\", GOTO=\"end\"\nLABEL=\"end\"\nKERNEL==\"fuse\", MODE=\"0666\"":     false,
	} {
		g := newGuest(t)
		g.Facts.Disks = append(g.Facts.Disks, bootconf.Disk{Names: []string{"/dev/dm-1", "/dev/mapper/asm01"}, Multipath: true})
		g.put(tree{"/etc/udev/rules.d/99-a.rules": rules + "\n"})
		if proof := g.run(); (len(proof.Ready) == 0) != blocks {
			t.Errorf("%s: got %+v", rules, proof)
		}
	}
}

// bootSector makes the guest's disk one with a partition table.
func (g *fakeGuest) bootSector(disk, code, signature string) {
	sectors := []byte(strings.Repeat("\x00", 1024))
	copy(sectors[0x180:], code)
	copy(sectors[440:], signature)
	copy(sectors[510:], "\x55\xaa")
	g.put(tree{"/sys/block/" + disk + "/device": "", "/dev/" + disk: string(sectors)})
}

func TestGRUBsInstallDevice(t *testing.T) {
	const (
		vmware  = "/dev/disk/by-id/scsi-36000c291"
		link    = "/dev/disk/by-id/ptuuid-04030201"
		debconf = "Name: grub-pc/install_devices\nValue: " + vmware + "\nFlags: seen\n\nName: other\nValue: /dev/sda\n"
	)
	bothWays(t, func(t *testing.T, g *fakeGuest) {
		g.bootSector("sda", "GRUB", "\x01\x02\x03\x04")
		g.bootSector("sdb", "", "\x05\x06\x07\x08")
		g.put(tree{debconfDatabase: debconf, suseInstallDevice: vmware + "\nactivate\n(hd0)\n", "/boot/grub2/device.map": "(hd0)\t" + vmware + "\n(hd1) /dev/sdz\n"})
		g.stay()
		g.wantFile(debconfDatabase, strings.Replace(debconf, vmware, link, 1))
		g.wantFile(suseInstallDevice, link+"\nactivate\n(hd0)\n")
		g.wantFile("/boot/grub2/device.map", "(hd0)\t"+link+"\n(hd1) /dev/sdz\n")
		if rules := g.files()[tableLinksFile]; strings.Count(rules, `ENV{ID_PART_TABLE_UUID}=="04030201"`) != 1 || len(g.warnings) > 0 {
			t.Errorf("warned of %q, and wrote\n%s", g.warnings, rules)
		}
		g.wantReady()
		g.wantSettled()
	})

	// Either of two disks could be the one.
	g := newGuest(t)
	g.bootSector("sda", "GRUB", "\x01\x02\x03\x04")
	g.bootSector("sdb", "GRUB", "\x05\x06\x07\x08")
	g.put(tree{debconfDatabase: debconf, suseInstallDevice: "/dev/sdb\n"})
	g.stay()
	g.wantFile(suseInstallDevice, "/dev/sdb\n")
	g.wantReady()
	g.wantFile(debconfDatabase, debconf)
	g.wantFile(suseInstallDevice, "/dev/disk/by-id/ptuuid-08070605\n")
	if !strings.HasPrefix(g.warnings[0], string(installDevice)) {
		t.Errorf("warned of %q", g.warnings)
	}

	g = newGuest(t)
	g.put(tree{debconfDatabase: "Name: grub-efi/install_devices\nValue: " + vmware + "-part1\n", "/etc/fstab": "UUID=AB-CD /boot/efi vfat\n"})
	g.stay()
	g.wantIn(debconfDatabase, "Value: /dev/disk/by-uuid/AB-CD\n")
}

func TestAHostOnlyImageKeepsItsStorageDrivers(t *testing.T) {
	const spi = "kernel/drivers/message/fusion/mptspi.ko.xz"
	dracutImage := func(modules []string, keepsSPI bool) string {
		image := imageOf("2", modules)
		delete(image, "conf/initramfs.conf")
		image["usr/lib/dracut"] = ""
		if keepsSPI {
			image["usr/lib/modules/2/"+spi], image["usr/lib/modules/2/modules.dep"] = "", modulesDep+spi+":\n"
		}
		return image.cpio()
	}
	for _, obeys := range []bool{true, false} {
		g := newGuest(t)
		g.Facts.Cmdline, g.Facts.Modules = "", []string{"sd_mod"}
		g.lay("dracut-hostonly-stopped")
		g.put(tree{"/usr/bin/dracut": "", "/boot/initrd.img-2": dracutImage(oldModules, true), "/usr/lib/modules/2/modules.dep": modulesDep + spi + ":\n"})
		g.build = func(string) (string, error) {
			return dracutImage(allModules, obeys && strings.Contains(g.files()["/etc/dracut.conf.d/90-vmprep.conf"], " mptspi ")), nil
		}
		if obeys {
			g.wantReady()
		} else {
			wantRefusal(t, g.run(), notRebuilt, "lost mptspi")
		}
	}
}

func TestWhatAnUninstallerDidToAnImageIsUndone(t *testing.T) {
	for harm, image := range map[string]string{
		"":               imageOf("2", allModules).cpio(),
		"lost ata_piix":  imageOf("2", []string{"sd_mod"}).cpio(),
		"cannot be read": imageOf("2", oldModules).cpio()[:500],
		"deleted":        "-> nowhere",
	} {
		g := newGuest(t)
		g.put(tree{"/boot/initrd.img-1": "in a format that is not known"})
		want := g.files()
		must(t, g.SaveImages(t.Context()))
		g.put(tree{"/boot/initrd.img-2": image})
		if harm == "deleted" {
			g.remove("/boot/initrd.img-2")
		}
		must(t, g.SaveImages(t.Context())) // As a run that resumes would.
		must(t, g.CheckImages(t.Context()))
		if harm == "" {
			want["/boot/initrd.img-2"] = image
		}
		compare(t, g.files(), want)
		if said := strings.Join(g.changes, ""); !strings.Contains(said, harm) || (said == "") != (harm == "") {
			t.Errorf("reported %q, want %q", said, harm)
		}
	}
}

func ready(proof protocol.BootProof) bool { return slices.Equal(proof.Ready, allDrivers) }
