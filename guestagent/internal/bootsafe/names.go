//go:build linux

package bootsafe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/multipath"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol/fault"
)

// namingFiles are the files that can name a disk. The menus are edited in
// place, and so is what they are generated from: running the generator could
// change much else.
var namingFiles = []struct {
	patterns []string
	edit     bootconf.Edit
}{
	{[]string{"/etc/fstab"}, bootconf.Fstab},
	{[]string{"/etc/crypttab"}, bootconf.Crypttab},
	{[]string{
		"/etc/initramfs-tools/initramfs.conf", "/etc/initramfs-tools/conf.d/*",
		"/etc/dracut.conf", "/etc/dracut.conf.d/*.conf", "/etc/cmdline", "/etc/cmdline.d/*.conf",
		"/etc/default/grub", "/etc/default/grub.d/*.cfg", "/etc/kernel/cmdline",
		"/etc/default/extlinux", "/etc/update-extlinux.conf",
	}, bootconf.Settings},
	{[]string{"/etc/grub.d/*_custom"}, bootconf.Menu},
	{grubEnvs, bootconf.GrubEnv},
}

// multipathFiles are the files that name multipath maps.
var multipathFiles = []struct {
	patterns []string
	read     multipath.Reader
}{
	{[]string{"/etc/multipath.conf", "/etc/multipath/conf.d/*.conf"}, multipath.Config},
	{[]string{"/etc/multipath/bindings", "/var/lib/multipath/bindings"}, multipath.Bindings},
	{[]string{"/etc/multipath/wwids"}, multipath.WWIDs},
}

func (p *plan) storage() bootconf.Storage {
	fstab, _ := p.sys.Read("/etc/fstab") // Its edit reports the error.
	storage := bootconf.Storage{Disks: p.Facts.Disks, Swap: bootconf.OnlySwap(fstab, p.Facts.Disks)}
	if !p.virtio {
		storage.Keeps = p.keepsName
		return storage
	}
	for _, kind := range multipathFiles {
		p.each(kind.patterns, func(_, text string) error {
			storage.Maps = append(storage.Maps, kind.read(text)...)
			return nil
		})
	}
	return storage
}

// keepsName reports whether a disk's name holds on the guest's present hardware.
// A stopped guest's links cannot be seen, and are likely to be its old host's.
func (p *plan) keepsName(name string) bool {
	if !strings.HasPrefix(name, "/dev/disk/") {
		return true
	}
	return p.Facts.running() && p.sys.Exists(name) || !p.Facts.running() && strings.Contains(name, "QEMU")
}

// nameDisksByUUID stages the edits of namingFiles and of the menus. Below platform
// 3 it looks only at the names that stayed with the old hypervisor.
func (p *plan) nameDisksByUUID(context.Context) error {
	storage := p.storage()
	for _, kind := range namingFiles {
		for _, name := range p.sys.Glob(kind.patterns...) {
			p.blockNames(name, p.renameDisks(name, kind.edit, storage))
		}
	}
	for _, m := range p.menus {
		// One that is not booted from is mended too if it can be, in case it comes to be.
		if err := p.renameDisks(m.path, bootconf.Menu, storage); !m.unused {
			p.blockNames(m.path, err)
		}
		for _, env := range m.envFiles {
			if err := p.renameDisks(env, bootconf.GrubEnv, storage); !m.unused {
				p.blockNames(env, err)
			}
		}
	}
	p.reportSkipped(storage)
	return nil
}

// reportSkipped finds the data that would be missing from a guest that boots well.
func (p *plan) reportSkipped(storage bootconf.Storage) {
	// One of these may be the very disk, which the move would then take away.
	unnamed := slices.ContainsFunc(p.Facts.Disks, func(d bootconf.Disk) bool { return len(d.Names) == 0 })
	fstab, _ := p.sys.Read("/etc/fstab") // Its edit reports the error.
	for _, target := range bootconf.Skipped(fstab, storage) {
		finding := fault.New(busName, "/etc/fstab names the disk for %s by its bus, that disk was not found, and nofail lets the guest start without it", target).
			Then("if the guest needs %s, name its disk by UUID", target)
		if unnamed {
			p.block(finding)
		} else {
			p.warn(finding)
		}
	}
}

func (p *plan) renameDisks(name string, edit bootconf.Edit, storage bootconf.Storage) error {
	return p.sys.Edit(name, "named disks by UUID", func(data []byte) ([]byte, error) {
		edited, err := edit(data, storage)
		if root := []byte("root=UUID="); p.bare && bytes.Count(edited, root) > bytes.Count(data, root) {
			return nil, errors.New("it names the root by its bus, and a kernel that starts with no initramfs cannot find a UUID")
		}
		return edited, err
	})
}

// blockNames makes a blocker of each line of a file that could not be edited.
func (p *plan) blockNames(name string, err error) {
	if lines, ok := err.(interface{ Unwrap() []error }); ok {
		for _, err := range lines.Unwrap() {
			p.blockNames(name, err)
		}
		return
	}
	_, unread := errors.AsType[*fs.PathError](err)
	if err != nil && !unread && !errors.Is(err, rootfs.ErrImmutable) && !errors.Is(err, rootfs.ErrReadOnly) {
		err = fault.New(busName, "%s: %v", p.sys.Resolve(name), err).
			Then("name the disk there by a UUID, PARTUUID or label, or remove the line, and run the prep again")
	}
	p.block(err)
}

// spareSharedFolders keeps a boot from stopping for a folder that only the old
// hypervisor could serve.
func (p *plan) spareSharedFolders(context.Context) error {
	var types []string
	for _, family := range p.Removed.Linux {
		types = append(types, family.SharedFolders...)
	}
	fstab, err := p.sys.Read("/etc/fstab")
	if err != nil {
		return err
	}
	edited, targets, err := bootconf.NoFail(fstab, types)
	if err != nil {
		return fmt.Errorf("/etc/fstab: %w", err)
	}
	for _, target := range targets {
		p.warn(fault.New(sharedFolder, "%s is a folder of the old hypervisor's, and will not be mounted", target).
			Then("share it another way, such as virtiofs or NFS, or remove its line from /etc/fstab"))
	}
	return p.sys.Replace("/etc/fstab", fmt.Sprintf("added nofail to the shared folders %.80s", strings.Join(targets, ", ")), string(edited))
}
