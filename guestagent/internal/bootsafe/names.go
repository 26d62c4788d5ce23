//go:build linux

package bootsafe

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol/fault"
)

var (
	legacyMenus = []string{"/boot/grub/menu.lst", "/boot/grub/grub.conf", "/boot/efi/EFI/*/grub.conf"}
	menus       = append([]string{
		"/boot/grub/*.cfg", "/boot/grub2/*.cfg", "/boot/efi/EFI/*/grub.cfg", "/efi/EFI/*/grub.cfg", "/boot/EFI/*/grub.cfg",
		"/boot/extlinux/*.conf", "/boot/extlinux/*.cfg", "/boot/syslinux/*.conf", "/boot/syslinux/*.cfg",
		"/boot/extlinux.conf", "/boot/syslinux.cfg", "/extlinux.conf",
	}, legacyMenus...)
	blsEntries = []string{"/boot/loader/entries/*.conf", "/boot/efi/loader/entries/*.conf", "/efi/loader/entries/*.conf"}
	grubEnvs   = []string{"/boot/grub/grubenv", "/boot/grub2/grubenv", "/boot/efi/EFI/*/grubenv"}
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
	{slices.Concat([]string{"/etc/grub.d/*_custom"}, menus, blsEntries), bootconf.Menu},
	{grubEnvs, bootconf.GrubEnv},
}

// nameDisksByUUID stages the edits of namingFiles.
func (p *plan) nameDisksByUUID(context.Context) error {
	for _, kind := range namingFiles {
		for _, name := range p.sys.Glob(kind.patterns...) {
			err := p.sys.Edit(name, "named disks by UUID", func(data []byte) ([]byte, error) {
				edited, err := kind.edit(data, p.Facts.Disks)
				if root := []byte("root=UUID="); p.bare && bytes.Count(edited, root) > bytes.Count(data, root) {
					return nil, errors.New("it names the root by its bus, and a kernel that starts with no initramfs cannot find a UUID")
				}
				return edited, err
			})
			if err != nil {
				p.block(fault.New(busName, "%s: %w", name, err).
					Then("name the disk there by a UUID, PARTUUID or label, or remove the line, and run the prep again"))
			}
		}
	}
	return nil
}
