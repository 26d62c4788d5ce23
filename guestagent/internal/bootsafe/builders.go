//go:build linux

package bootsafe

import (
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
)

// A builder is a program that makes initramfs images.
type builder struct {
	marks []string // Paths that only its images have.
	// command is followed by the image to write and the kernel's version.
	command []string
	// settings are where modules are recorded, so that later kernels get them too.
	settings []moduleList
	// hostOnly reports whether it is set to pack only the drivers for the hardware
	// that it runs on, which for a stopped guest is the scratch VM's.
	hostOnly func(system) bool
}

type moduleList struct {
	file string
	add  func(data []byte, modules []string) []byte
}

var builders = []builder{
	{
		marks: []string{"conf/initramfs.conf"}, command: []string{"mkinitramfs", "-o"},
		settings: []moduleList{{"/etc/initramfs-tools/modules", bootconf.InitramfsToolsModules}},
		hostOnly: func(sys system) bool {
			more := sys.Overlay("*", "/etc/initramfs-tools/conf.d", "/usr/share/initramfs-tools/conf.d")
			return variable(sys, "MODULES", append([]string{"/etc/initramfs-tools/initramfs.conf"}, more...)) == "dep"
		},
	},
	{
		marks: []string{"lib/dracut", "lib/dracut-lib.sh"}, command: []string{"dracut", "--force"},
		settings: []moduleList{{"/etc/dracut.conf.d/90-vmprep.conf", bootconf.DracutDrivers}},
		hostOnly: func(sys system) bool {
			more := sys.Overlay("*.conf", "/etc/dracut.conf.d", "/usr/lib/dracut/dracut.conf.d")
			return !slices.Contains([]string{"", "no"}, variable(sys, "hostonly", append([]string{"/etc/dracut.conf"}, more...)))
		},
	},
	{
		marks: []string{"sbin/nlplug-findfs"}, command: []string{"mkinitfs", "-o"},
		settings: []moduleList{
			{"/etc/mkinitfs/features.d/vmprep.modules", bootconf.MkinitfsModules},
			{"/etc/mkinitfs/mkinitfs.conf", bootconf.MkinitfsFeature},
		},
		hostOnly: func(system) bool { return false },
	},
}

// variable returns the value that the last of some shell files gives to name.
func variable(sys system, name string, files []string) (value string) {
	for _, file := range files {
		data, _ := sys.Read(file) // The new image is checked whatever the answer.
		if v, set := bootconf.Variable(data, name); set {
			value = v
		}
	}
	return value
}
