//go:build linux

package bootsafe

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// drivers lists the modules that each kind of device needs. No dependency
// list shows the PCI transport, or the disk driver that sits above SCSI.
var drivers = map[protocol.Driver][]string{
	protocol.VirtioBlock: {"virtio_pci", "virtio_blk"},
	protocol.VirtioSCSI:  {"virtio_pci", "virtio_scsi", "sd_mod"},
	protocol.VirtioNet:   {"virtio_pci", "virtio_net"},
}

var allDrivers = []protocol.Driver{protocol.VirtioBlock, protocol.VirtioSCSI, protocol.VirtioNet}

// A kernel is one that is installed.
type kernel struct {
	version string
	image   string // Its initramfs, or empty if it has none.
	builtin map[string]bool
	// needs maps each module that is on disk to all that it depends on.
	needs map[string][]string
	// contents is set for a kernel whose image has been read.
	contents contents
	// keep are the old image's storage drivers that its builder might now leave out.
	keep []string
}

func (p *plan) findKernels(context.Context) error {
	files := p.sys.Glob("/boot/vmlinuz-*", "/boot/vmlinux-*", "/boot/Image-*")
	for _, file := range files {
		// A menu entry for a kernel without modules is refused by checkMenus.
		version := versionOf(p.sys, file)
		if version == "" || slices.ContainsFunc(p.kernels, func(k kernel) bool { return k.version == version }) {
			continue
		}
		k, err := readKernel(p.sys, version)
		p.block(err)
		k.image = p.findImage(version, suffixOf(file))
		p.kernels = append(p.kernels, k)
	}
	switch {
	case len(files) == 0:
		return fault.New(unknownLoader, "/boot holds no kernel").Then("mount /boot, or stay on platform 2")
	case len(p.kernels) == 0:
		return fault.New(unknownLoader, "no kernel in /boot has its modules in /lib/modules; the first is %s", files[0]).
			Then("install that kernel's package again, or stay on platform 2")
	}
	return nil
}

func suffixOf(file string) string {
	_, suffix, _ := strings.Cut(path.Base(file), "-")
	return suffix
}

// versionOf returns the name of a kernel's folder in /lib/modules, or "". Alpine
// and Arch name the file after the kernel's flavour, as vmlinuz-virt.
func versionOf(sys system, file string) string {
	suffix := suffixOf(file)
	for _, version := range []string{suffix, headerVersion(sys, file)} {
		// A rescue kernel is a copy of another, with an image that has every driver.
		if version != "" && sys.Exists("/lib/modules/"+version) && !needsNoProof.MatchString(file) {
			return version
		}
	}
	if dirs := sys.Glob("/lib/modules/*-" + suffix); len(dirs) == 1 {
		return path.Base(dirs[0])
	}
	return ""
}

// headerVersion reads the release from the setup header of an x86 kernel.
func headerVersion(sys system, file string) string {
	const magicAt, pointerAt, pointerBase = 0x202, 0x20e, 0x200
	f, err := sys.Open(file)
	if err != nil {
		return ""
	}
	defer f.Close()
	head := make([]byte, pointerBase+1<<16+256)
	if n, _ := f.ReadAt(head, 0); n < pointerAt+2 || string(head[magicAt:][:4]) != "HdrS" {
		return ""
	}
	version, _, _ := strings.Cut(string(head[pointerBase+int(binary.LittleEndian.Uint16(head[pointerAt:])):][:256]), " ")
	return version
}

// imageNames are what distributions call a kernel's initramfs.
var imageNames = []string{"initrd.img-%s", "initramfs-%s.img", "initrd-%s", "initrd-%s.img", "initramfs-%s", "initrd-%s.gz"}

// findImage returns the initramfs of the kernel that goes by any of names, or "".
// If there are several, it is the one that a menu loads.
func (p *plan) findImage(names ...string) (image string) {
	var loaded []string
	for _, m := range p.usedMenus() {
		for _, e := range m.entries {
			for _, initrd := range e.Initrds {
				loaded = append(loaded, locate(p.sys, m.path, initrd))
			}
		}
	}
	for _, name := range names {
		for _, format := range imageNames {
			switch file := "/boot/" + fmt.Sprintf(format, name); {
			case !p.sys.Exists(file):
			case slices.Contains(loaded, p.sys.Resolve(file)):
				return file
			default:
				image = cmp.Or(image, file)
			}
		}
	}
	return image
}

func readKernel(sys system, version string) (kernel, error) {
	k := kernel{version: version, builtin: map[string]bool{}, needs: map[string][]string{}}
	dir := path.Join("/lib/modules", version)
	builtin, err := sys.Read(path.Join(dir, "modules.builtin"))
	if err != nil {
		return k, err
	}
	for file := range strings.FieldsSeq(string(builtin)) {
		k.builtin[moduleName(file)] = true
	}
	deps, err := sys.Read(path.Join(dir, "modules.dep"))
	for line := range strings.Lines(string(deps)) {
		file, others, _ := strings.Cut(line, ":")
		var needs []string
		for other := range strings.FieldsSeq(others) {
			needs = append(needs, moduleName(other))
		}
		k.needs[moduleName(file)] = needs
	}
	return k, err
}

// moduleName turns kernel/fs/a-b.ko.xz into a_b.
func moduleName(file string) string {
	name, _, _ := strings.Cut(path.Base(file), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// has reports whether k has a module on disk.
func (k kernel) has(module string) bool {
	_, ok := k.needs[module]
	return ok
}

// loadable returns the modules of some drivers that are not built into k.
func (k kernel) loadable(wanted ...protocol.Driver) []string {
	var modules []string
	for _, d := range wanted {
		for _, m := range drivers[d] {
			if !k.builtin[m] && !slices.Contains(modules, m) {
				modules = append(modules, m)
			}
		}
	}
	return modules
}

// checkDrivers finds the drivers that every kernel has or can be given. One that
// is missing blocks only the VMs that need it, unless no disk driver is left.
func (p *plan) checkDrivers(context.Context) error {
	for _, d := range allDrivers {
		ready := true
		for _, k := range p.kernels {
			if err := k.canLoad(d, p.bare); err != nil {
				ready, p.shortfalls = false, withFinding(p.shortfalls, err)
			}
		}
		if ready {
			p.ready = append(p.ready, d)
		}
	}
	if !slices.Contains(p.ready, protocol.VirtioBlock) && !slices.Contains(p.ready, protocol.VirtioSCSI) {
		p.blockers = append(p.blockers, p.shortfalls...)
	}
	return nil
}

func (k kernel) canLoad(d protocol.Driver, bare bool) error {
	for _, m := range k.loadable(d) {
		if !k.has(m) {
			return fault.New(noDriver, "kernel %s has no %s", k.version, m).
				Then("install its virtio modules or remove it, and run the prep again")
		}
		if bare {
			return fault.New(noDriver, "a kernel can be started with no initramfs, and %s is not built into %s", m, k.version).
				Then("give every kernel and boot entry an initramfs, and run the prep again")
		}
	}
	return nil
}
