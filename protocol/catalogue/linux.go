package catalogue

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// Linux is one family of tools on Linux.
type Linux struct {
	Family
	// Packages are dpkg or rpm package names, in which * stands for any text.
	Packages []string `toml:"packages"`
	// Except spares packages that Packages would match.
	Except   []string  `toml:"except"`
	Tarballs []Tarball `toml:"tarball"`
	// SharedFolders are the filesystem types that only its hypervisor can serve.
	SharedFolders []string `toml:"shared_folders"`
}

// A Tarball is an install that no package manager knows of.
type Tarball struct {
	Name string `toml:"name"`
	// Uninstaller is the program's path, in which * stands for any part of a
	// name. The tools count as installed for as long as it exists.
	Uninstaller string   `toml:"uninstaller"`
	Args        []string `toml:"args"`
}

// Matches reports whether the package called name belongs to the family.
func (l Linux) Matches(name string) bool {
	matches := func(pattern string) bool {
		ok, _ := path.Match(strings.ToLower(pattern), strings.ToLower(name))
		return ok
	}
	return slices.ContainsFunc(l.Packages, matches) && !slices.ContainsFunc(l.Except, matches)
}

func (l Linux) extend(more Linux) Linux {
	return Linux{
		Family:   l.Family.extend(more.Family),
		Packages: slices.Concat(l.Packages, more.Packages),
		Except:   slices.Concat(l.Except, more.Except),
		Tarballs: slices.Concat(l.Tarballs, more.Tarballs),

		SharedFolders: slices.Concat(l.SharedFolders, more.SharedFolders),
	}
}

var packagePattern = regexp.MustCompile(`^[A-Za-z0-9*][A-Za-z0-9*+._-]*$`)

// minStem keeps a slip such as "*" or "lib*" from matching half the system.
const minStem = 4

func (l Linux) check() error {
	for _, p := range slices.Concat(l.Packages, l.Except) {
		if !packagePattern.MatchString(p) {
			return fmt.Errorf("%q is not one package name", p)
		}
	}
	for _, p := range l.Packages {
		if stem := strings.ReplaceAll(p, "*", ""); stem != p && len(stem) < minStem {
			return fmt.Errorf("%q would match too much: a pattern needs %d characters besides *", p, minStem)
		}
	}
	for _, t := range l.Tarballs {
		if strings.TrimSpace(t.Name) == "" {
			return fmt.Errorf("the tarball with uninstaller %q has no name", t.Uninstaller)
		}
		_, err := path.Match(t.Uninstaller, "")
		if err != nil || !path.IsAbs(t.Uninstaller) || path.Clean(t.Uninstaller) != strings.TrimSpace(t.Uninstaller) {
			return fmt.Errorf("the uninstaller %q is not a full path", t.Uninstaller)
		}
	}
	return nil
}
