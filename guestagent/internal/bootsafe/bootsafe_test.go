//go:build linux

package bootsafe

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

func TestPrepare(t *testing.T) {
	g := newGuest(t)
	g.put(tree{"/var/lib/initramfs-tools/2": "old sum"})
	private := []string{"/etc/fstab", "/boot/initrd.img-2"}
	for _, name := range private {
		must(t, os.Chmod(filepath.Join(g.Root, name), 0o640))
	}
	before := g.files()
	g.wantReady()

	image := imageOf("2", allModules).cpio()
	want := maps.Clone(before)
	maps.Copy(want, tree{
		"/etc/fstab":          "UUID=r-1 / ext4 defaults 0 1\n",
		"/boot/grub/grub.cfg": strings.ReplaceAll(grubMenu, "/dev/sda1", "UUID=r-1"),
		"/etc/initramfs-tools/modules": "ata_piix\n# Added by vmprep, to boot on virtio devices.\n" +
			"sd_mod\nvirtio_blk\nvirtio_net\nvirtio_pci\nvirtio_scsi\n",
		pinsFile: "# Added by vmprep, so that network cards keep their names on other hardware.\n" +
			`SUBSYSTEM=="net", ACTION=="add", DRIVERS=="?*", ATTR{address}=="52:54:00:00:00:01", NAME="ens3"` + "\n",
		"/boot/initrd.img-2":            image,
		"/boot/initrd.img-2.vmprep-old": before["/boot/initrd.img-2"],
		"/var/lib/initramfs-tools/2":    fmt.Sprintf("%x  /boot/initrd.img-2\n", sha1.Sum([]byte(image))),
	})
	for _, name := range []string{"/etc/fstab", "/boot/grub/grub.cfg", "/etc/initramfs-tools/modules"} {
		want[rootfs.BackupDir+name] = before[name]
	}
	compare(t, g.files(), want)
	for _, name := range private {
		if info, err := os.Stat(filepath.Join(g.Root, name)); err != nil || info.Mode() != 0o640 {
			t.Errorf("%s lost its mode: %v, %v", name, info.Mode(), err)
		}
	}

	// The kernel that is running still has the old command line.
	g.wantReady()
	compare(t, g.files(), want)
	if len(g.changes) != 5 || !slices.Equal(g.built, []string{"mkinitramfs -o /boot/.vmprep-new 2"}) {
		t.Errorf("two runs reported %q and ran %q", g.changes, g.built)
	}
}

func compare(t *testing.T, got, want tree) {
	t.Helper()
	for name := range got {
		if _, ok := want[name]; !ok {
			t.Errorf("%s should not exist", name)
		}
	}
	for name, data := range want {
		if have, ok := got[name]; !ok || have != data {
			t.Errorf("%s holds %.300q, want %.300q", name, have, data)
		}
	}
}

func TestARunThatIsCutOffIsFinishedByTheNext(t *testing.T) {
	whole := newGuest(t)
	whole.wantReady()
	for cut := range whole.changes {
		g := newGuest(t)
		record := g.Changed
		g.Changed = func(phrase string) {
			if record(phrase); len(g.changes) == cut+1 {
				runtime.Goexit()
			}
		}
		dead := make(chan struct{})
		go func() {
			defer close(dead)
			g.run()
		}()
		<-dead
		if len(g.built) == 0 {
			// As a cut during the rebuild would leave things.
			g.put(tree{"/boot/" + newName: "half an image", "/boot/initrd.img-2" + oldSuffix: "stale"})
		}
		g.wantReady()
		compare(t, g.files(), whole.files())
	}
}

func TestAGuestThatCannotBeMadeSafeIsLeftAlone(t *testing.T) {
	with := func(files tree) func(*fakeGuest) { return func(g *fakeGuest) { g.put(files) } }
	without := func(name string) func(*fakeGuest) { return func(g *fakeGuest) { g.remove(name) } }
	booted := func(cmdline string) func(*fakeGuest) { return func(g *fakeGuest) { g.Facts.Cmdline = cmdline } }
	for _, c := range []struct {
		change func(*fakeGuest)
		code   fault.Code
		want   string
	}{
		{without("/lib"), unknownLoader, "no kernel"},
		{without("/boot/grub/grub.cfg"), unknownLoader, "no menu"},
		{without("/boot/vmlinuz-1"), unknownLoader, "loads /initrd.img.old"},
		{with(tree{
			"/efi/loader/entries/a.conf": "options root=LABEL=a\ninitrd /id/initrd.img-2",
			"/efi/id/initrd.img-2":       "a copy",
		}), unknownLoader, "loads /id/initrd.img-2"},
		{booted("root=/dev/sda1"), unknownLoader, "came from the host"},
		{booted("BOOT_IMAGE=/v root=/dev/sda"), busName, "started with root=/dev/sda,"},
		{booted("BOOT_IMAGE=/v modprobe.blacklist=a,virtio_blk"), noDriver, "blacklist=a,virtio_blk"},
		{with(tree{"/etc/crypttab": "\nswap /dev/xvdb /dev/urandom swap"}), busName, "/etc/crypttab: line 2"},
		{with(tree{"/boot/grub/grub.cfg.sig": ""}), busName, "signature"},
		{with(tree{"/etc/lvm/lvm.conf": "devices {\n filter = [ \"a|^/dev/sd[ab]|\"\n}"}), unreadable, "lvm.conf: line 2"},
		{with(tree{"/etc/mdadm/mdadm.conf": "DEVICE /dev/sd*"}), busName, "/dev/sd*"},
		{with(tree{"/etc/zfs/zpool.cache": "\x00path\x00/dev/sdb1\x00"}), busName, "zpool.cache"},
		{with(tree{"/etc/systemd/system/srv.mount": "What=/dev/sda1"}), busName, "srv.mount"},
		{with(tree{"/etc/modprobe.d/a.conf": "blacklist virtio-blk\n"}), noDriver, "a.conf"},
		{with(tree{"/etc/netplan/a.yaml": "match:\n  driver: e1000\n"}), nicName, "a.yaml"},
		{without("/usr/lib/systemd/systemd-udevd"), nicName, "no udev"},
		{with(tree{"/usr/lib/modules/1/modules.dep": ""}), noDriver, "kernel 1 has no virtio_pci"},
		{with(tree{"/boot/grub/grub.cfg": grubMenu + "menuentry a {\nlinux /v root=/dev/sda1\n}"}), busName, "cannot find a UUID"},
		{with(tree{"/boot/loader/entries/a.conf": "linux /vmlinuz-2\noptions $kernelopts"}), busName, "cannot find a UUID"},
		{with(tree{"/boot/vmlinuz-3": "", "/usr/lib/modules/3/modules.dep": modulesDep}), busName, "cannot find a UUID"},
		{func(g *fakeGuest) {
			g.Facts.Cmdline = ""
			g.put(tree{"/boot/grub/grub.cfg": "menuentry a {\nlinux /vmlinuz-2 root=PARTUUID=a\n}"})
		}, noDriver, "not built into"},
		{with(tree{"/boot/grub/custom.cfg": "linux /v rd.driver.blacklist=virtio_net"}), noDriver, "custom.cfg"},
		{with(tree{"/boot/initrd.img-1": imageOf("1", allModules).cpio()[:900]}), unreadable, "cut short"},
		{with(tree{"/etc/fstab": "-> fstab"}), unreadable, "/etc/fstab"},
		{without("/usr/sbin/mkinitramfs"), notRebuilt, "lacks virtio_pci"},
		{func(g *fakeGuest) { g.free = 1 << 20 }, noSpace, "1 MiB free"},
	} {
		t.Run(c.want, func(t *testing.T) {
			g := newGuest(t)
			c.change(g)
			before := g.files()
			wantRefusal(t, g.run(), c.code, c.want)
			compare(t, g.files(), before)
		})
	}
}

func wantRefusal(t *testing.T, proof protocol.BootProof, code fault.Code, text string) {
	t.Helper()
	if len(proof.Ready) > 0 || !strings.HasPrefix(proof.Reason, string(code)) || !strings.Contains(proof.Reason, text) {
		t.Errorf("got %+v, want only %s with %q", proof, code, text)
	}
}

func TestABadImageIsNeverInstalled(t *testing.T) {
	except := func(module string) string {
		return imageOf("2", slices.DeleteFunc(slices.Clone(allModules), func(m string) bool { return m == module })).cpio()
	}
	altered := func(change func(tree)) string {
		files := imageOf("2", allModules)
		change(files)
		return files.cpio()
	}
	adding := func(name, data string) string { return altered(func(f tree) { f[name] = data }) }
	for want, image := range map[string]string{
		"exit status 1":       except(""),
		"cut short":           except("")[:900],
		"lacks virtio_scsi":   except("virtio_scsi"),
		"lacks virtio_ring":   except("virtio_ring"),
		"lacks virtio_pci":    adding("usr/lib/modules/2/modules.dep", ""),
		"lost ata_piix":       except("ata_piix"),
		"lost init":           altered(func(f tree) { delete(f, "init") }),
		"`/dev/sda2`":         adding("conf/conf.d/resume", "RESUME=/dev/sda2"),
		"`/dev/sda3`":         adding(`lib/dracut/hooks/initqueue/finished/devexists-\x2fdev\x2fsda3.sh`, ""),
		"`/dev/disk/by-id/a`": adding(`etc/systemd/system/initrd.target.wants/dev-disk-by\x2did-a.device`, ""),
	} {
		t.Run(want, func(t *testing.T) {
			g := newGuest(t)
			g.build = func(string) (string, error) {
				if strings.HasPrefix(want, "exit") {
					return image, errors.New(want)
				}
				return image, nil
			}
			before := g.files()
			wantRefusal(t, g.run(), notRebuilt, want)
			after := g.files()
			if _, littered := after["/boot/"+newName]; littered || after["/boot/initrd.img-2"] != before["/boot/initrd.img-2"] {
				t.Errorf("the image was replaced, or the new one was left (%v)", littered)
			}
		})
	}
}

func TestBuiltInDriversNeedNoRebuild(t *testing.T) {
	g := newGuest(t)
	g.free = 0
	g.put(tree{"/usr/lib/modules/2/modules.builtin": "kernel/" + strings.Join(allModules, ".ko\nkernel/") + ".ko\n"})
	if g.wantReady(); len(g.built) > 0 {
		t.Errorf("ran %q", g.built)
	}
}

// Correcting a file on the root leaves its copy in the image as it was.
func TestAnImageWithAStaleSettingIsRebuilt(t *testing.T) {
	for name, text := range map[string]string{
		"cryptroot/crypttab":             "root /dev/sda1 none luks",
		"etc/lvm/lvm.conf":               `devices { filter = [ "a|sda2|", "r|.*|" ] }`,
		"etc/lvm/devices/system.devices": "IDTYPE=sys_wwid IDNAME=naa.1 DEVNAME=/dev/sda2 PVID=a",
		"usr/lib/modprobe.d/a.conf":      "blacklist virtio_blk",
	} {
		g := newGuest(t)
		image := imageOf("1", allModules)
		image[name] = text
		g.put(tree{"/boot/initrd.img-1": image.cpio()})
		if g.wantReady(); len(g.built) != 2 {
			t.Errorf("%s: ran %q, want both images rebuilt", name, g.built)
		}
	}
}

func TestSomeoneElsesEditIsNotOverwritten(t *testing.T) {
	g := newGuest(t)
	theirs := tree{"/boot/grub/grub.cfg": grubMenu + "# new\n"}
	g.Changed = func(string) { g.put(theirs) }
	wantRefusal(t, g.run(), notWritten, "something else changed")
	if got := g.files()["/boot/grub/grub.cfg"]; got != theirs["/boot/grub/grub.cfg"] {
		t.Errorf("the menu is now %q", got)
	}
}

func TestOneMissingDriverLeavesTheOthers(t *testing.T) {
	g := newGuest(t)
	g.put(tree{"/usr/lib/modules/1/modules.dep": strings.ReplaceAll(modulesDep, "virtio_scsi", "other")})
	proof := g.run()
	if !slices.Equal(proof.Ready, []protocol.Driver{protocol.VirtioBlock, protocol.VirtioNet}) ||
		!strings.Contains(proof.Reason, "kernel 1 has no virtio_scsi") {
		t.Errorf("got %+v", proof)
	}
}

func TestRedHatLayout(t *testing.T) {
	g := newGuest(t)
	for _, name := range []string{"/boot/grub/grub.cfg", "/boot/vmlinuz-1", "/boot/initrd.img-2"} {
		g.remove(name)
	}
	image := imageOf("2", oldModules)
	delete(image, "conf/initramfs.conf")
	image["usr/lib/dracut"] = ""
	const env = "/boot/efi/EFI/redhat/grubenv"
	g.put(tree{
		"/usr/bin/dracut":               "",
		"/boot/initramfs-2.img":         image.cpio(),
		"/boot/vmlinuz-0-rescue-abc":    "",
		"/boot/loader/entries/2.conf":   "linux /vmlinuz-2\ninitrd /initramfs-2.img $tuned_initrd\noptions $kernelopts\n",
		"/boot/loader/entries/sos.conf": "linux /vmlinuz-0-rescue-abc\ninitrd /initramfs-0-rescue-abc.img\noptions $kernelopts\n",
		"/boot/grub2/grubenv":           "-> ../efi/EFI/redhat/grubenv",
		env:                             "kernelopts=root=/dev/sda1\n####",
		"/etc/lvm/lvm.conf":             "# filter = [ \"a|^/dev/hda8$|\" ]\nglobal_filter = [ \"r|/dev/zd.*|\" ]\n",
	})
	g.wantReady()
	files := g.files()
	_, linkReplaced := files["/boot/grub2/grubenv"]
	if linkReplaced || files[env] != "kernelopts=root=UUID=r-1\n#####" ||
		!strings.Contains(files["/etc/dracut.conf.d/90-vmprep.conf"], " virtio_blk ") ||
		!slices.Equal(g.built, []string{"dracut --force /boot/.vmprep-new 2"}) {
		t.Errorf("reported %q, ran %q and left %q", g.changes, g.built, files[env])
	}
}
