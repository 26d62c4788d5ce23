//go:build linux

package bootsafe

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// needsNoProof matches what a menu can load that is no kernel's own initramfs:
// microcode, tuned's overlay, and the rescue image that has every driver.
var needsNoProof = lazyregexp.New(`ucode|microcode|tuned[_-]initrd|-0-rescue-`)

// checkMenus shows that the guest boots from menus that can be edited, and that
// those load only the images that will be checked.
func (p *plan) checkMenus(context.Context) error {
	used := p.usedMenus()
	p.bare = p.bare || slices.ContainsFunc(p.kernels, func(k kernel) bool { return k.image == "" })
	for _, m := range used {
		for _, e := range m.entries {
			for _, initrd := range e.Initrds {
				p.block(p.checkInitrd(m, initrd))
			}
		}
	}
	cmdline := p.Facts.Cmdline
	switch {
	case !slices.ContainsFunc(used, menu.startsLinux):
		return fault.New(unknownLoader, "found no menu of GRUB, extlinux or systemd-boot that starts Linux").
			Then("mount /boot and the EFI partition, or stay on platform 2")
	case p.Facts.running() && !hasArg(cmdline, "BOOT_IMAGE=") && !hasArg(cmdline, "initrd=") &&
		!slices.ContainsFunc(used, func(m menu) bool { return m.loader == grubLegacy }):
		return fault.New(unknownLoader, "the running kernel came from the host or a unified image, and not from the guest's menu").
			Then("boot the guest from its own bootloader, or stay on platform 2")
	}
	return p.checkCmdline()
}

func (p *plan) checkInitrd(m menu, initrd string) error {
	file := locate(p.sys, m.path, initrd)
	// With no kernel at all, that is the finding.
	if len(p.kernels) == 0 || needsNoProof.MatchString(initrd) || slices.ContainsFunc(p.kernels, func(k kernel) bool {
		// Photon's menu asks for an image that a kernel need not have.
		return p.sys.Resolve(k.image) == file || k.image == "" && !p.sys.Exists(file) && strings.Contains(file, k.version)
	}) {
		return nil
	}
	return fault.New(unknownLoader, "%s loads %s, which is not the initramfs of an installed kernel", m.path, initrd).
		Then("remove that entry if it is stale, or stay on platform 2")
}

// checkCmdline refuses a bus name on the running kernel's command line unless
// it came from a file that is edited, now or in an earlier run.
func (p *plan) checkCmdline() error {
	files := p.sys.Glob(grubEnvs...)
	for _, m := range p.menus {
		files = append(append(files, m.path), m.envFiles...)
	}
	var words []string
	for _, name := range files {
		for _, version := range []string{name, path.Join(rootfs.BackupDir, p.sys.Resolve(name))} {
			data, err := p.sys.Read(version)
			if err != nil {
				return err
			}
			words = append(words, strings.Fields(strings.NewReplacer(`"`, "", "'", "").Replace(string(data)))...)
		}
	}
	for _, arg := range bootconf.BusArgs(p.Facts.Cmdline) {
		// A variable may hold the whole argument, or only its value.
		_, value, _ := strings.Cut(arg, "=")
		if !slices.ContainsFunc(words, func(w string) bool { return strings.HasSuffix(w, "="+value) }) {
			p.block(fault.New(busName, "the kernel was started with %s, which is in none of the bootloader's files", arg).
				Then("name the disk by its UUID wherever that is set, restart the guest, and run the prep again"))
		}
	}
	return nil
}

// checkMenuArguments reads the menus again as they will be, and looks at what
// they give the kernel once their variables are filled in.
func (p *plan) checkMenuArguments(context.Context) error {
	// A name that could not be edited has been reported with its line.
	edited := !slices.ContainsFunc(p.blockers, func(f fault.Error) bool { return f.Code == busName || f.Code == notWritten })
	for _, m := range p.usedMenus() {
		data, _ := p.sys.Read(m.path) // It was read a moment ago.
		m.read(p.sys, data)
		for _, e := range m.entries {
			if arg := blockedDriver(e.Args); arg != "" {
				p.block(fault.New(noDriver, "%s has %s", m.path, arg).Then("remove that argument, and run the prep again"))
			}
			if hasArg(e.Args, "root=$") {
				p.block(fault.New(unknownLoader, "%s takes the root from a variable that it does not set itself", m.path).
					Then("name the root there by its UUID, or stay on platform 2"))
			}
			if args := bootconf.BusArgs(e.Args); edited && len(args) > 0 {
				p.block(fault.New(busName, "%s starts the kernel with %s, from a variable that vmprep cannot rewrite", m.path, args[0]).
					Then("name the disk by its UUID where that is set, and run the prep again"))
			}
		}
	}
	return nil
}
