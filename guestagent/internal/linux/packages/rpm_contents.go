//go:build linux

package packages

import (
	"context"
	"path"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// rpmContents prints a line for each file, and for each script that a removal
// would run or take away.
const rpmContents = `[file\t%{FILEFLAGS:fflags}\t%{FILENAMES}\n]` +
	`%|PREUNPROG?{script\t\tpreun\n}|%|POSTUNPROG?{script\t\tpostun\n}|%|TRIGGERNAME?{script\t\ttrigger\n}|`

// substance goes by the package's header, which also lists the files that
// --excludedocs kept off the disk.
func (r rpm) substance(ctx context.Context, p record) (string, error) {
	if file, err := protector(rootfs.At(r.root), p.name); file != "" || err != nil {
		return "is protected by " + file, err
	}
	out, err := r.queryCommand(rpmContents, "--", p.id).Query(ctx)
	if err != nil {
		return "", err
	}
	var paths []string
	script := ""
	for _, f := range rows(out, 3) {
		switch {
		case f[0] == "script":
			script = f[2]
		case !strings.ContainsAny(f[1], "dl"): // %doc and %license.
			paths = append(paths, f[2])
		}
	}
	if file := firstContent(paths); file != "" {
		return "holds " + file, nil
	}
	if script != "" {
		return "has a " + script + " script", nil
	}
	return "", nil
}

// protections are the files in which an administrator forbids a package's
// removal. rpm itself reads none of them.
var protections = []struct {
	files string
	// key and separator begin the lines that count. Without them, all do.
	key, separator string
}{
	{files: "/etc/dnf/protected.d/*.conf"},
	{files: "/etc/yum/protected.d/*.conf"},
	{files: "/etc/tdnf/protected.d/*.conf"},
	{files: "/etc/tdnf/locks.d/*.conf"},
	{"/etc/dnf/dnf.conf", "protected_packages", "="},
	{"/etc/yum.conf", "protected_packages", "="},
	{"/etc/zypp/locks", "solvable_name", ":"},
}

// protector returns the file that protects a package, or "".
func protector(tree *rootfs.Tree, name string) (string, error) {
	for _, p := range protections {
		for _, file := range tree.Glob(p.files) {
			text, err := tree.Read(file)
			if err != nil {
				return "", err
			}
			for line := range strings.Lines(string(text)) {
				line, _, _ = strings.Cut(line, "#")
				key, names, _ := strings.Cut(line, p.separator)
				if strings.TrimSpace(key) != p.key {
					continue
				}
				for pattern := range strings.FieldsSeq(strings.ReplaceAll(names, ",", " ")) {
					if matched, _ := path.Match(pattern, name); matched {
						return file, nil
					}
				}
			}
		}
	}
	return "", nil
}
