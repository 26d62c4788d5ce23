//go:build linux

package bootsafe

import (
	"context"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol/fault"
)

// needsNoProof matches what a menu can load that is no kernel's own initramfs:
// microcode, tuned's overlay, and the rescue image that has every driver.
var needsNoProof = regexp.MustCompile(`ucode|microcode|^\$\{?tuned_initrd|-0-rescue-`)

// loaderTrace matches what GRUB 2, extlinux and systemd-boot add to a command
// line. GRUB legacy adds nothing.
var loaderTrace = regexp.MustCompile(`(^|\s)(BOOT_IMAGE|initrd)=`)

// checkLoader shows that the guest boots from menus that can be edited, and
// that those load only the images that will be checked.
func (p *plan) checkLoader(context.Context) error {
	sys, cmdline, found := p.sys, p.Facts.Cmdline, false
	p.bare = slices.ContainsFunc(p.kernels, func(k kernel) bool { return k.image == "" })
	for _, kind := range []struct {
		patterns []string
		read     func([]byte) []bootconf.Entry
	}{{menus, bootconf.MenuEntries}, {blsEntries, bootconf.BLSEntries}} {
		p.each(kind.patterns, func(name, text string) error {
			for _, e := range kind.read([]byte(text)) {
				p.block(checkEntry(sys, name, e, p.kernels))
				found, p.bare = found || e.Bare() || len(e.Initrds) > 0, p.bare || e.Bare()
			}
			return nil
		})
	}
	if !found {
		return fault.New(unknownLoader, "found no menu of GRUB, extlinux or systemd-boot that starts Linux").
			Then("mount /boot and the EFI partition, or stay on platform 2")
	}
	if !p.Facts.running() {
		return nil
	}
	if !loaderTrace.MatchString(cmdline) && len(sys.Glob(legacyMenus...)) == 0 {
		return fault.New(unknownLoader, "the running kernel came from the host or a unified image, and not from the guest's menu").
			Then("boot the guest from its own bootloader, or stay on platform 2")
	}
	return checkCmdline(sys, cmdline)
}

func checkEntry(sys system, menu string, e bootconf.Entry, kernels []kernel) error {
	if arg := blockedDriver(e.Args); arg != "" {
		return fault.New(noDriver, "%s has %s", menu, arg).Then("remove that argument, and run the prep again")
	}
	for _, initrd := range e.Initrds {
		file := locate(sys, menu, initrd)
		if !needsNoProof.MatchString(initrd) && !slices.ContainsFunc(kernels, func(k kernel) bool {
			return k.image != "" && sys.Resolve(k.image) == file
		}) {
			return fault.New(unknownLoader, "%s loads %s, which is not the initramfs of an installed kernel", menu, initrd).
				Then("remove that entry if it is stale, or stay on platform 2")
		}
	}
	return nil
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

// checkCmdline refuses a bus name on the running kernel's command line unless
// it came from a file that is edited, now or in an earlier run.
func checkCmdline(sys system, cmdline string) error {
	var words []string
	for _, name := range sys.Glob(slices.Concat(menus, blsEntries, grubEnvs)...) {
		for _, version := range []string{name, path.Join(rootfs.BackupDir, sys.Resolve(name))} {
			data, err := sys.Read(version)
			if err != nil {
				return err
			}
			words = append(words, strings.Fields(strings.NewReplacer(`"`, " ", "'", " ").Replace(string(data)))...)
		}
	}
	for _, arg := range bootconf.BusArgs(cmdline) {
		if !slices.ContainsFunc(words, func(w string) bool { return w == arg || strings.HasSuffix(w, "="+arg) }) {
			return fault.New(busName, "the kernel was started with %s, which is in none of the bootloader's files", arg).
				Then("name the disk by its UUID wherever that is set, restart the guest, and run the prep again")
		}
	}
	return nil
}
