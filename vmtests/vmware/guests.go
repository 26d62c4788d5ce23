// Package vmware builds Linux guests as VMware leaves them, for the VM tests
// and the demo. Each is a stand-in made of Debian's packages. It has the real
// open-vm-tools, an initramfs without virtio, and a static address that is set
// for a card's old name, so it boots on KVM without that address.
package vmware

import (
	"embed"
	"net/netip"
	"slices"

	"github.com/vmprep/vmprep/vmtests/lab"
)

//go:embed common ubuntu rhel uefi
var scripts embed.FS

// A Guest is a stand-in, and the hardware on which it arrives.
type Guest struct {
	Image    lab.BootImage
	Hardware lab.Guest
	// CardModel is libvirt's name for the model of every card.
	CardModel string
	Cards     []Card
	Address   netip.Prefix
	VLAN      lab.VLAN
}

// A Card is a network card, and the name that it had on VMware.
type Card struct{ MAC, Name string }

var (
	commonPackages = []string{
		"apt", "busybox-static", "dbus", "e2fsprogs", "grub2-common", "iproute2", "kmod", "mount",
		"open-vm-tools", "openssh-server", "qemu-guest-agent", "systemd-sysv", "udev",
	}
	commonModules = []string{
		"sd_mod", "sr_mod", "crc32c_generic", "ext4", "isofs", "nls_utf8", "button", "evdev", "autofs4",
		"virtio_pci", "virtio_blk", "virtio_scsi", "virtio_net", "virtio_console",
	}
)

// Ubuntu is like Ubuntu Server: a metapackage that depends on the tools, and
// cloud-init on the VMware source, which has had netplan put a VLAN on a bond.
var Ubuntu = Guest{
	Image: image("ubuntu", lab.BootImage{
		Packages: []string{"cloud-init", "grub-pc", "initramfs-tools", "lz4", "netplan.io"},
		Modules:  append([]string{"ata_piix", "e1000", "bonding", "8021q"}, commonModules...),
	}),
	Hardware:  lab.Guest{MemoryMiB: 512},
	CardModel: "e1000",
	// The names are in the opposite order to the cards' slots, as no guess would have them.
	Cards:   []Card{{"00:50:56:8a:00:01", "ens224"}, {"00:50:56:8a:00:02", "ens192"}},
	Address: netip.MustParsePrefix("192.0.2.40/24"),
	VLAN:    40,
}

// RHEL is like Red Hat Enterprise Linux 9: host-only dracut, XFS on LVM on a
// SCSI disk, NetworkManager, and SELinux enforcing. LVM's devices file knows
// the disk by a WWN that it lost on the way, so /srv is missing on arrival.
var RHEL = Guest{
	Image: image("rhel", lab.BootImage{
		Release: lab.Debian13,
		Packages: []string{
			"dracut", "fdisk", "grub-pc-bin", "linux-image-amd64", "lvm2", "network-manager",
			"policycoreutils", "selinux-policy-default", "xfsprogs", "zstd",
		},
		Layout: &lab.Layout{
			Disks:   [][]string{{"lsi53c895a", "scsi-hd,drive=disk0,wwn=0x5000c29a41d7e3b6"}},
			Modules: []string{"sym53c8xx", "dm_mod", "xfs"},
			Script:  script("rhel/layout"),
		},
	}),
	Hardware:  lab.Guest{MemoryMiB: 1024, Root: lab.Drive{Dev: "sda", Bus: "scsi"}, SCSIModel: "lsilogic"},
	CardModel: "vmxnet3",
	Cards:     []Card{{"00:50:56:8a:00:03", "ens192"}},
	Address:   netip.MustParsePrefix("192.0.2.41/24"),
}

// UEFI boots by UEFI from two SATA disks, with /boot on the second. It has
// ifupdown. Like a cloud image, it can boot by BIOS too.
var UEFI = Guest{
	Image: image("uefi", lab.BootImage{
		Packages: []string{"dosfstools", "fdisk", "grub-efi-amd64-bin", "grub-pc-bin", "ifupdown", "initramfs-tools", "lz4"},
		Modules:  slices.Concat([]string{"ahci", "e1000e", "efivarfs"}, fatModules, commonModules),
		Layout: &lab.Layout{
			Disks:   [][]string{{"virtio-blk-pci,drive=disk0"}, {"virtio-blk-pci,drive=disk1"}},
			Modules: fatModules,
			Script:  script("uefi/layout"),
		},
	}),
	Hardware: lab.Guest{
		MemoryMiB: 512, Machine: "q35", UEFI: true,
		Root: lab.Drive{Dev: "sda", Bus: "sata"}, Drives: []lab.Drive{{Dev: "sdc", Bus: "sata"}},
	},
	CardModel: "e1000e",
	Cards:     []Card{{"00:50:56:8a:00:04", "ens160"}},
	Address:   netip.MustParsePrefix("192.0.2.42/24"),
}

var fatModules = []string{"vfat", "nls_cp437", "nls_ascii", "nls_utf8"}

// image completes img with what every guest has, and the scripts in its folder.
func image(folder string, img lab.BootImage) lab.BootImage {
	img.Name = "vmware-" + folder
	img.Packages = slices.Concat(commonPackages, img.Packages)
	img.Setup = script("common/setup") + script(folder+"/setup")
	img.Install = script(folder+"/install") + script("common/install")
	return img
}

func script(name string) string {
	data, err := scripts.ReadFile(name)
	if err != nil {
		panic(err) // The files are part of the program.
	}
	return string(data)
}
