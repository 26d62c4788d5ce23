//go:build linux

package packages

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// substance goes by dpkg's list of the package's files, which also has those
// that path-exclude kept off the disk.
func (d dpkg) substance(_ context.Context, r record) (string, error) {
	if slices.ContainsFunc(relations(r.depends), isKernelImage) {
		return "brings the kernel's updates", nil
	}
	info := filepath.Join(d.admin, "info", r.id)
	list, err := os.ReadFile(info + ".list")
	if errors.Is(err, fs.ErrNotExist) {
		return "has no list of its files", nil
	}
	if err != nil {
		return "", err
	}
	if file := firstContent(strings.Split(string(list), "\n")); file != "" {
		return "holds " + file, nil
	}
	for _, name := range []string{"prerm", "postrm", "triggers"} {
		script, err := os.ReadFile(info + "." + name)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
		if !inert(string(script)) {
			return "has a " + name + " script", nil
		}
	}
	return "", nil
}

// isKernelImage matches one release of a kernel, as linux-image-6.8.0-31-azure.
// Only a new version of the package that names it brings the next release.
func isKernelImage(rel relation) bool {
	release, ok := strings.CutPrefix(rel.name, "linux-image-")
	release = strings.TrimPrefix(release, "unsigned-")
	return ok && release != "" && '0' <= release[0] && release[0] <= '9'
}

// inert reports whether a maintainer script has nothing but debhelper's
// boilerplate, which tidies up after the package's own earlier versions.
func inert(script string) bool {
	for line := range strings.Lines(script) {
		line = strings.TrimSpace(line)
		helper := strings.HasPrefix(line, "dpkg-maintscript-helper ") && !strings.ContainsAny(line, ";&|`(")
		if line != "" && line[0] != '#' && line != "set -e" && line != "exit 0" && !helper {
			return false
		}
	}
	return true
}
