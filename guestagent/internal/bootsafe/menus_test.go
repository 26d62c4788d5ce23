//go:build linux

package bootsafe

import (
	"slices"
	"strings"
	"testing"
)

func TestAMenuThatIsNotBootedFromStopsNothing(t *testing.T) {
	bothWays(t, func(_ *testing.T, g *fakeGuest) {
		files := g.lay("ubuntu-unused-menu-lst")
		g.put(tree{"/boot/extlinux/extlinux.conf": "label old\n kernel /vmlinuz-0\n append initrd=/initrd-0 root=/dev/xvda1\n"})
		g.wantReady()
		g.wantFile("/boot/grub/menu.lst", files["/boot/grub/menu.lst"])
	})
	const stale = "menuentry old {\nlinux /vmlinuz-0 root=/dev/hda1\ninitrd /initrd-0\n}\n"
	for name, c := range map[string]struct {
		cmdline string
		files   tree
		ready   bool
	}{
		"GRUB legacy is running":   {"root=LABEL=a", nil, false},
		"GRUB legacy is installed": {"", tree{"/boot/grub/stage2": ""}, false},
		"an EFI menu under BIOS":   {"BOOT_IMAGE=/v", tree{"/boot/efi/EFI/a/grub.cfg": stale}, true},
		"an EFI menu under UEFI":   {"BOOT_IMAGE=/v", tree{"/boot/efi/EFI/a/grub.cfg": stale, "/sys/firmware/efi/a": ""}, false},
	} {
		g := newGuest(t)
		g.lay("ubuntu-unused-menu-lst")
		g.put(c.files)
		g.Facts.Cmdline = c.cmdline
		if proof := g.run(); ready(proof) != c.ready || !c.ready && !strings.Contains(proof.Reason, "/dev/hda1") {
			t.Errorf("%s: got %+v", name, proof)
		}
	}
}

func TestMenuVariables(t *testing.T) {
	bothWays(t, func(t *testing.T, g *fakeGuest) {
		if g.Facts.running() {
			g.Facts.Cmdline = "BOOT_IMAGE=/boot/vmlinuz-2 root=PARTUUID=a"
		}
		g.lay("photon-menu-variables")
		if g.wantReady(); len(g.built) != 1 {
			t.Errorf("ran %q", g.built)
		}
	})

	g := newGuest(t)
	files := g.lay("photon-menu-variables")
	g.put(tree{
		"/boot/grub/grub.cfg": strings.Replace(files["/boot/grub/grub.cfg"], "PARTUUID=aaaaaaaa-bbbb-4ccc-8ddd-eeeeeeeeeeee", "/dev/sda1", 1),
		"/boot/linux-2.cfg":   strings.Replace(files["/boot/photon.cfg"], "quiet", "resume=/dev/sda1", 1),
		"/boot/photon.cfg":    "-> linux-2.cfg",
	})
	g.wantReady()
	g.wantIn("/boot/grub/grub.cfg", "set rootpartition=UUID=r-1\n")
	g.wantIn("/boot/linux-2.cfg", "photon_cmdline=ro resume=UUID=r-1\n")
	g.wantSettled()

	g.put(tree{"/boot/linux-2.cfg": files["/boot/photon.cfg"] + "rootpartition=/dev/sda1\n", "/boot/grub/grub.cfg": strings.Replace(files["/boot/grub/grub.cfg"], "set rootp", "set p", 1)})
	wantRefusal(t, g.run(), busName, "root=/dev/sda1, from a variable")
}

func TestOtherFormsOfMenu(t *testing.T) {
	g := newGuest(t)
	files := g.lay("photon-menu-variables")
	g.Facts.Cmdline = ""
	g.put(tree{"/boot/grub/grub.cfg": strings.NewReplacer("/boot/$", `"/boot/"$`, "/boot/photon.cfg", `"/boot/"photon.cfg`).Replace(files["/boot/grub/grub.cfg"])})
	g.wantReady()

	const kiwi = "set linux=linux\nset initrd=initrd\nmenuentry a {\n$linux ($root)/boot/vmlinuz-2 root=/dev/sda1\n${initrd} ($root)/boot/initrd.img-2\n}\n"
	g.put(tree{"/boot/grub/grub.cfg": kiwi})
	g.wantReady()
	g.wantIn("/boot/grub/grub.cfg", "root=UUID=r-1")

	g.put(tree{"/boot/grub/grub.cfg": "source /boot/args\n" + strings.ReplaceAll(grubMenu, "/dev/sda1", "$dev")})
	wantRefusal(t, g.run(), unknownLoader, "from a variable")

	// Under UEFI, the menu in /boot counts only if the EFI partition's hands over to it.
	g = newGuest(t)
	g.put(tree{"/sys/firmware/efi/a": "", "/boot/efi/EFI/a/grub.cfg": grubMenu, "/boot/grub/grub.cfg": strings.ReplaceAll(grubMenu, "-2", "-0")})
	g.wantReady()
	g.put(tree{"/boot/efi/EFI/b/grub.cfg": "configfile $prefix/grub.cfg\n"})
	wantRefusal(t, g.run(), unknownLoader, "initrd.img-0")
}

func TestNamesOfImages(t *testing.T) {
	for _, name := range []string{"initrd-2.img", "initrd-2", "initramfs-2.img", "initramfs-2", "initrd-2.gz"} {
		g := newGuest(t)
		// The image under the usual name stays, and is not the one that is booted.
		g.put(tree{"/boot/" + name: imageOf("2", oldModules).cpio(), "/boot/grub/grub.cfg": strings.Replace(grubMenu, "initrd.img-2", name, 1)})
		g.wantReady()
		g.wantFile("/boot/"+name, imageOf("2", allModules).cpio())
	}
}

func TestAlpine(t *testing.T) {
	const version = "6.6.1-0-virt"
	header := []byte(strings.Repeat("\x00", 0x400))
	copy(header[0x202:], "HdrS")
	copy(header[0x20e:], "\x00\x01")
	copy(header[0x300:], version+" (builder) #1")
	for _, files := range []tree{
		{"/boot/vmlinuz-virt": ""},
		{"/boot/vmlinuz-virt": string(header), "/usr/lib/modules/6.5.0-0-virt/modules.dep": ""},
	} {
		g := newGuest(t)
		for _, name := range []string{"/boot/grub/grub.cfg", "/boot/vmlinuz-1", "/boot/vmlinuz-2"} {
			g.remove(name)
		}
		image := imageOf(version, oldModules)
		delete(image, "conf/initramfs.conf")
		image["sbin/nlplug-findfs"] = ""
		g.put(files)
		g.put(tree{
			"/boot/extlinux.conf":         "LABEL virt\n LINUX vmlinuz-virt\n INITRD initramfs-virt\n APPEND root=UUID=r-1\n",
			"/boot/initramfs-virt":        image.cpio(),
			"/sbin/mkinitfs":              "",
			"/etc/mkinitfs/mkinitfs.conf": `features="ata base ext4"`,

			"/usr/lib/modules/" + version + "/modules.dep": modulesDep,
		})
		g.Facts.Cmdline = "BOOT_IMAGE=vmlinuz-virt root=UUID=r-1 initrd=initramfs-virt"
		if g.wantReady(); !slices.Equal(g.built, []string{"mkinitfs -o /boot/.vmprep-new " + version}) {
			t.Errorf("ran %q", g.built)
		}
		g.wantIn("/etc/mkinitfs/mkinitfs.conf", "ext4\"\n", `features="$features vmprep"`)
		g.wantIn("/etc/mkinitfs/features.d/vmprep.modules", "kernel/drivers/*/virtio_blk.ko*\n")
	}
}
