//go:build linux

package timesync

import (
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// enabledServices names what starts at boot, without ".service" or an instance.
func enabledServices(tree *rootfs.Tree) []string {
	var scripts []string
	for _, link := range tree.Glob("/etc/rc[2-5].d/S*", "/etc/rc.d/rc[2-5].d/S*", "/etc/init.d/rc[2-5].d/S*") {
		scripts = append(scripts, strings.TrimLeft(path.Base(link)[1:], "0123456789"))
	}
	if !bootsSystemd(tree) {
		// OpenRC's and runit's.
		for _, link := range tree.Glob("/etc/runlevels/sysinit/*", "/etc/runlevels/boot/*", "/etc/runlevels/default/*", "/etc/runit/runsvdir/default/*") {
			scripts = append(scripts, path.Base(link))
		}
		return scripts
	}
	// A unit, or a mask, hides the script of its name.
	scripts = slices.DeleteFunc(scripts, func(name string) bool { return unitFile(tree, name+".service") != "" })
	return append(scripts, enabledUnits(tree)...)
}

func bootsSystemd(tree *rootfs.Tree) bool {
	if tree.Exists("/sbin/init") {
		return path.Base(tree.Resolve("/sbin/init")) == "systemd"
	}
	return installed(tree, "systemd")
}

func unitDirs() []string {
	return []string{"/etc/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system", "/lib/systemd/system"}
}

// unitFile returns where a unit's name leads, which is /dev/null if it is
// masked, or "" if there is no such unit.
func unitFile(tree *rootfs.Tree, unit string) string {
	for _, dir := range unitDirs() {
		if file := tree.Resolve(path.Join(dir, unit)); file == "/dev/null" || tree.Exists(file) {
			return file
		}
	}
	return ""
}

func enabledUnits(tree *rootfs.Tree) []string {
	var names []string
	for _, dir := range unitDirs() {
		for _, link := range tree.Glob(dir+"/*.target.wants/*", dir+"/*.target.requires/*") {
			unit := path.Base(link)
			name, _, instance := strings.Cut(strings.TrimSuffix(unit, ".service"), "@")
			file := unitFile(tree, unit)
			if file == "" && instance {
				file = unitFile(tree, name+"@.service")
			}
			// An empty file masks a unit too.
			if file != "" && tree.Value(file) != "" {
				names = append(names, name)
			}
		}
	}
	return names
}
