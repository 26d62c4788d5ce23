//go:build linux

package bootsafe

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
)

// A loader is a kind of bootloader.
type loader int

const (
	grub2 loader = iota
	grubLegacy
	extlinux
	// bls is whichever loader reads Boot Loader Specification entries.
	bls
)

// loaders says where each kind keeps its menus. marks are the files, in or below
// a menu's folder, that show the loader to have been installed there.
var loaders = []struct {
	loader       loader
	menus, marks []string
}{
	{grub2, []string{"/boot/grub/*.cfg", "/boot/grub2/*.cfg", "/boot/efi/EFI/*/grub.cfg", "/efi/EFI/*/grub.cfg", "/boot/EFI/*/grub.cfg"}, nil},
	{grubLegacy, []string{"/boot/grub/menu.lst", "/boot/grub/grub.conf", "/boot/efi/EFI/*/grub.conf"}, []string{"stage2", "grub.efi"}},
	{extlinux, []string{
		"/boot/extlinux/*.conf", "/boot/extlinux/*.cfg", "/boot/syslinux/*.conf", "/boot/syslinux/*.cfg",
		"/boot/extlinux.conf", "/boot/syslinux.cfg", "/extlinux.conf",
	}, []string{"ldlinux.sys", "extlinux.sys"}},
	{bls, []string{"/boot/loader/entries/*.conf", "/boot/efi/loader/entries/*.conf", "/efi/loader/entries/*.conf"}, nil},
}

// grubEnvs are where GRUB 2's default environment block can be.
var grubEnvs = []string{"/boot/grub/grubenv", "/boot/grub2/grubenv", "/boot/efi/EFI/*/grubenv"}

// A menu is one file of a bootloader's entries.
type menu struct {
	path    string
	loader  loader
	entries []bootconf.Entry
	// envFiles are the environment blocks that it loads by name.
	envFiles  []string
	installed bool
	// unused means that the guest boots from another menu.
	unused bool
}

func (m menu) startsLinux() bool {
	return slices.ContainsFunc(m.entries, func(e bootconf.Entry) bool { return e.Bare() || len(e.Initrds) > 0 })
}

func (m menu) onESP() bool { return strings.Contains(m.path, "/EFI/") }

func (p *plan) readMenus(context.Context) error {
	for _, kind := range loaders {
		p.each(kind.menus, func(name, text string) error {
			m := menu{path: name, loader: kind.loader}
			m.read(p.sys, []byte(text))
			m.installed = kind.marks == nil || slices.ContainsFunc(kind.marks, func(mark string) bool { return p.sys.Exists(path.Join(path.Dir(name), mark)) })
			p.menus = append(p.menus, m)
			return nil
		})
	}
	for i, m := range p.menus {
		p.menus[i].unused = slices.ContainsFunc(p.menus, func(other menu) bool { return other.startsLinux() && p.displaces(other, m) })
		p.bare = p.bare || !p.menus[i].unused && slices.ContainsFunc(m.entries, bootconf.Entry.Bare)
	}
	return nil
}

func (m *menu) read(sys system, data []byte) {
	load := func(file string) (block []byte) {
		files := sys.Glob(grubEnvs...)
		if file != "" && path.Base(file) != "grubenv" {
			files = []string{locate(sys, m.path, file)}
			m.envFiles = append(m.envFiles, files[0])
		}
		for _, name := range files {
			data, _ := sys.Read(name) // Its edit reports the error.
			block = append(append(block, data...), '\n')
		}
		return block
	}
	if m.envFiles = nil; m.loader == bls {
		m.entries = bootconf.BLSEntries(data, load)
	} else {
		m.entries = bootconf.MenuEntries(data, load)
	}
}

// displaces reports whether there is evidence that the guest boots from winner's
// loader, and not from loser's. Packages write menus for loaders that were never
// installed, and an upgrade leaves the old loader's behind.
func (p *plan) displaces(winner, loser menu) bool {
	switch {
	case loser.loader == bls:
		return false // GRUB 2 may read these as well as its own.
	case !p.Facts.running():
		return winner.installed && !loser.installed
	case winner.loader == loser.loader && !p.sys.Exists("/sys/firmware/efi"):
		return loser.onESP() && !winner.onESP()
	case winner.loader == loser.loader:
		// A menu with no entries of its own hands over to the one in /boot.
		return winner.onESP() && !loser.onESP() && !slices.ContainsFunc(p.menus, func(m menu) bool { return m.onESP() && !m.startsLinux() })
	}
	return p.leftTrace(winner) && !p.leftTrace(loser)
}

// leftTrace reports whether the running kernel's arguments could have come from
// m. GRUB 2 adds BOOT_IMAGE, systemd-boot adds initrd, extlinux adds both, and
// GRUB legacy adds nothing.
func (p *plan) leftTrace(m menu) bool {
	image, initrd := hasArg(p.Facts.Cmdline, "BOOT_IMAGE="), hasArg(p.Facts.Cmdline, "initrd=")
	switch m.loader {
	case grub2:
		return image && (!initrd || slices.ContainsFunc(m.entries, func(e bootconf.Entry) bool { return hasArg(e.Args, "initrd=") }))
	case grubLegacy:
		return !image && !initrd
	case extlinux:
		return image && (initrd || slices.ContainsFunc(m.entries, bootconf.Entry.Bare))
	default:
		return image != initrd
	}
}

func hasArg(cmdline, prefix string) bool { return strings.Contains(" "+cmdline, " "+prefix) }

// usedMenus returns those that the guest may boot from.
func (p *plan) usedMenus() []menu {
	return slices.DeleteFunc(slices.Clone(p.menus), func(m menu) bool { return m.unused })
}

// locate finds the file that a menu means. Its paths start from its own
// partition, which can be mounted at any folder above it.
func locate(sys system, menu, file string) string {
	for dir := menu; dir != "/"; {
		dir = path.Dir(dir)
		if name := path.Join(dir, file); sys.Exists(name) {
			return sys.Resolve(name)
		}
	}
	// On btrfs the path starts with a subvolume.
	return sys.Resolve(path.Join("/boot", path.Base(file)))
}
