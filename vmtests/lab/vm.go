package lab

import (
	"cmp"
	_ "embed"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"
)

//go:embed domain.xml.tmpl
var domainXML string

var domainTemplate = template.Must(template.New("").Funcs(template.FuncMap{"inc": func(i int) int { return i + 1 }}).Parse(domainXML))

// A Guest describes a VM. Its zero value is a [Lean] guest on IDE with one
// empty CD drive.
type Guest struct {
	Name  string
	Image *Image
	// BootDisk is a raw disk with a bootloader, used instead of Image.
	BootDisk string
	// DataDisks are raw disks that follow the root on its bus.
	DataDisks []string
	// Files are put into an Image at its first boot, all executable.
	Files map[string][]byte
	// Cmdline adds kernel arguments for an Image.
	Cmdline string

	Machine   string
	MemoryMiB int
	Root      Drive
	Drives    []Drive // CD drives; empty but not nil for none.
	QEMUAgent bool
	// UEFI boots a BootDisk by OVMF instead of SeaBIOS. Every disk gets a place
	// in the boot order, because OVMF hides the others from GRUB on any bus.
	UEFI bool
	// SCSIModel is libvirt's name for the SCSI controller, if not virtio-scsi.
	SCSIModel string

	// XML for <metadata>, for <devices>, and for <domain> itself.
	Metadata, Devices, Extra string
}

// A Drive is a target on a bus, as {"hdc", "ide", ""}.
type Drive struct{ Dev, Bus, Media string }

// A VM is a defined guest, on an overlay of its own.
type VM struct {
	Name string
	Dir  string
	Disk string

	t        T
	libvirtd *Libvirtd
}

// findRoot is the initramfs's work.
const findRoot = `
until root=$(findfs LABEL=root 2>/dev/null); do sleep 0.05; done
mount -t ext4 "$root" /root
if [ -d /files ] && [ ! -e /root/lab/filled ]; then
	(cd /files; find . -type f) | while read -r f; do mkdir -p "/root/${f%/*}"; cp -p "/files/$f" "/root/$f"; done
	touch /root/lab/filled; sync
fi
mount --move /dev /root/dev
exec switch_root /root /sbin/init
`

// Define defines g without starting it.
func (l *Libvirtd) Define(g Guest) *VM {
	t := l.t
	t.Helper()
	g.Name = cmp.Or(g.Name, "guest")
	g.Root = cmp.Or(g.Root, Drive{Dev: "hda", Bus: "ide"})
	if g.Drives == nil {
		g.Drives = []Drive{{Dev: "hdc", Bus: "ide"}}
	}
	dir, err := os.MkdirTemp(l.Dir, "vm")
	Must(t, err)
	vm := &VM{Name: g.Name, Dir: dir, Disk: filepath.Join(dir, "disk.qcow2"), t: t, libvirtd: l}
	data := struct {
		Guest
		Type, Kernel, Initrd, Dir, Console, Shell string
		Disks                                     []Drive
		SCSI                                      bool
	}{
		Guest: g, Type: l.domainType(), Dir: dir, Console: vm.consolePath(), Shell: vm.shellPath(),
		SCSI: slices.ContainsFunc(append(g.Drives, g.Root), func(d Drive) bool { return d.Bus == "scsi" }),
	}
	base := g.BootDisk
	if base == "" {
		kernel := DebianKernel(t)
		base = cmp.Or(g.Image, &Lean).Disk(t)
		data.Kernel, data.Initrd = kernel.Vmlinux, vm.initrd(kernel, g.Files)
		data.Cmdline = KernelArgs + " " + g.Cmdline
	}
	l.Give(dir)
	data.Disks = vm.overlays(g.Root, append([]string{base}, g.DataDisks...))

	var xml strings.Builder
	Must(t, domainTemplate.Execute(&xml, data))
	vm.Redefine(xml.String())
	ShowOnFailure(t, "console of "+vm.Name, vm.consolePath())
	t.Cleanup(func() { _, _ = l.TryVirsh("destroy", vm.Name) })
	return vm
}

// overlays gives each raw disk an overlay, and a target from root's onwards.
func (vm *VM) overlays(root Drive, bases []string) (disks []Drive) {
	vm.t.Helper()
	dev := []byte(root.Dev)
	for i, base := range bases {
		overlay := vm.Disk
		if i > 0 {
			overlay = filepath.Join(vm.Dir, string(dev)+".qcow2")
		}
		Run(vm.t, "qemu-img", "create", "-q", "-f", "qcow2", "-F", "raw", "-b", base, overlay)
		vm.libvirtd.Give(overlay)
		disks = append(disks, Drive{Dev: string(dev), Bus: root.Bus, Media: overlay})
		dev[len(dev)-1]++
	}
	return disks
}

// Boot defines g, starts it and waits until it takes commands.
func (l *Libvirtd) Boot(g Guest) *VM {
	l.t.Helper()
	vm := l.Define(g)
	vm.Start()
	return vm
}

// RootInitramfs returns the initramfs that boots an [Image].
func (k Kernel) RootInitramfs(t T) string {
	t.Helper()
	return k.Initramfs(t, findRoot, bootModules...)
}

func (vm *VM) initrd(kernel Kernel, files map[string][]byte) string {
	vm.t.Helper()
	base := kernel.RootInitramfs(vm.t)
	if len(files) == 0 {
		return base
	}
	tree := filepath.Join(vm.Dir, "tree")
	for name, data := range files {
		path := filepath.Join(tree, "files", name)
		Must(vm.t, os.MkdirAll(filepath.Dir(path), 0o755))
		Must(vm.t, os.WriteFile(path, data, 0o755))
	}
	Script(vm.t, tree, `{ cat "$1"; `+packCpio+`; } >../initrd`, base)
	return filepath.Join(vm.Dir, "initrd")
}

// Virsh runs a virsh command whose first argument is the VM.
func (vm *VM) Virsh(command string, args ...string) string {
	vm.t.Helper()
	return vm.libvirtd.Virsh(append([]string{command, vm.Name}, args...)...)
}

// Start starts the VM and waits until it takes commands.
func (vm *VM) Start() {
	vm.t.Helper()
	vm.Virsh("start")
	vm.WaitReady()
}

// Redefine replaces the VM's persistent definition.
func (vm *VM) Redefine(xml string) {
	vm.t.Helper()
	path := filepath.Join(vm.Dir, "domain.xml")
	Must(vm.t, os.WriteFile(path, []byte(xml), 0o644))
	vm.libvirtd.Virsh("define", path)
}

// Definition returns the persistent XML, with its passwords.
func (vm *VM) Definition() string { return vm.Virsh("dumpxml", "--inactive", "--security-info") }

// State returns what virsh calls the VM's state, as "running" or "shut off".
func (vm *VM) State() string { return vm.Virsh("domstate") }

// WaitState waits until [VM.State] is state.
func (vm *VM) WaitState(state string) {
	vm.t.Helper()
	Eventually(vm.t, vm.Name+" to be "+state, func() bool { return vm.State() == state })
}

// Media returns the file in a drive, or "".
func (vm *VM) Media(dev string) string {
	vm.t.Helper()
	for line := range strings.Lines(vm.Virsh("domblklist")) {
		if f := strings.Fields(line); f[0] == dev && f[1] != "-" {
			return f[1]
		}
	}
	return ""
}

func (vm *VM) consolePath() string { return filepath.Join(vm.Dir, "console.log") }
func (vm *VM) shellPath() string   { return filepath.Join(vm.Dir, "shell.sock") }

// Console returns all that the guest has printed, over every boot.
func (vm *VM) Console() string {
	data, _ := os.ReadFile(vm.consolePath())
	return string(data)
}

// WaitQEMUAgent waits until qemu-guest-agent answers.
func (vm *VM) WaitQEMUAgent() {
	vm.t.Helper()
	Eventually(vm.t, "qemu-guest-agent in "+vm.Name, func() bool {
		_, err := vm.libvirtd.TryVirsh("qemu-agent-command", vm.Name, `{"execute":"guest-ping"}`)
		return err == nil
	})
}
