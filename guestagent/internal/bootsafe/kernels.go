//go:build linux

package bootsafe

import (
	"cmp"
	"context"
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
}

func (p *plan) findKernels(context.Context) error {
	for _, file := range p.sys.Glob("/boot/vmlinuz-*", "/boot/vmlinux-*", "/boot/Image-*") {
		_, version, _ := strings.Cut(path.Base(file), "-")
		dir := path.Join("/lib/modules", version)
		// A menu entry for a kernel without modules is refused by checkLoader.
		if !p.sys.Exists(dir) || slices.ContainsFunc(p.kernels, func(k kernel) bool { return k.version == version }) {
			continue
		}
		k, err := readKernel(p.sys, version, dir)
		p.block(err)
		p.kernels = append(p.kernels, k)
	}
	if len(p.kernels) == 0 {
		return fault.New(unknownLoader, "/boot holds no kernel that has its modules in /lib/modules").
			Then("mount /boot, or stay on platform 2")
	}
	return nil
}

func readKernel(sys system, version, dir string) (kernel, error) {
	k := kernel{version: version, builtin: map[string]bool{}, needs: map[string][]string{}}
	// As Debian, Red Hat and SUSE name it.
	for _, name := range []string{"initrd.img-" + version, "initramfs-" + version + ".img", "initrd-" + version} {
		if name = path.Join("/boot", name); sys.Exists(name) {
			k.image = cmp.Or(k.image, name)
		}
	}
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
		if _, onDisk := k.needs[m]; !onDisk {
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
