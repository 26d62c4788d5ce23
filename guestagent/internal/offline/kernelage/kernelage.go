//go:build linux

// Package kernelage tells whether a stopped guest starts a kernel that is too
// old for the agent. The scratch VM's own kernel would hide that until the
// guest's next boot.
package kernelage

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// Oldest is the first release of Linux that Go supports.
const Oldest = "3.2"

// TooOld returns the version of the guest's default kernel, if that is older
// than [Oldest]. Where the default cannot be told, all its kernels have to be.
func TooOld(tree *rootfs.Tree) (version string, old bool) {
	var installed []string
	for _, file := range tree.Glob("/boot/vmlinuz-*", "/boot/vmlinux-*") {
		installed = append(installed, versionOf(file))
	}
	// A menu that names no installed kernel is left over from another bootloader.
	if version := versionOf(defaultKernel(tree)); version != "" && (len(installed) == 0 || slices.Contains(installed, version)) {
		return version, isOld(version)
	}
	if len(installed) == 0 || slices.ContainsFunc(installed, func(v string) bool { return !isOld(v) }) {
		return "", false
	}
	return installed[len(installed)-1], true
}

func versionOf(kernel string) string {
	_, version, _ := strings.Cut(path.Base(kernel), "-")
	return version
}

// isOld is false for a name that has no version, such as Alpine's "virt".
func isOld(version string) bool {
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	return err == nil && (major < 3 || major == 3 && minor < 2)
}
