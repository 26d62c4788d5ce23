package catalogue

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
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
	// KernelModules are those of Packages that bring kernel modules, though
	// their names do not say so.
	KernelModules []string `toml:"kernel_modules"`
	// SetsClock means that the tools can keep the guest's time.
	SetsClock bool `toml:"sets_clock"`
}

// A Tarball is an install that no package manager knows of.
type Tarball struct {
	Name string `toml:"name"`
	// Uninstaller is the program's path, in which * stands for any part of a
	// name. The tools count as installed for as long as it exists.
	Uninstaller string        `toml:"uninstaller"`
	Args        []string      `toml:"args"`
	Record      InstallRecord `toml:"record"`
}

// An InstallRecord is the file in which a tarball's installer noted its choices.
type InstallRecord struct {
	Path   string       `toml:"path"`
	Format RecordFormat `toml:"format"`
	// Folder names the setting that has the uninstaller's folder.
	Folder string `toml:"folder"`
	// Cancel are the answers to withdraw before the uninstaller reads them, in
	// which * stands for any text.
	Cancel []string `toml:"cancel"`
}

// A RecordFormat is the grammar of an [InstallRecord].
type RecordFormat string

// The formats.
const (
	RecordAnswers RecordFormat = "answers" // Lines of "answer KEY VALUE" and "remove_answer KEY".
	RecordShell   RecordFormat = "shell"   // Lines of KEY='VALUE'.
)

// Cancels reports whether an answer is to be withdrawn.
func (r InstallRecord) Cancels(key string) bool { return namedBy(r.Cancel, key) }

// Matches reports whether the package called name belongs to the family.
func (l Linux) Matches(name string) bool {
	return namedBy(l.Packages, name) && !namedBy(l.Except, name)
}

// BringsModules reports whether one of the family's packages has kernel
// modules, by the distributions' naming rules or by KernelModules.
func (l Linux) BringsModules(name string) bool {
	return namedBy([]string{"kmod-*", "*-kmod", "*-kmod-*", "*-kmp-*", "*-dkms", "*-dkms-*", "*-modules", "*-modules-*"}, name) || namedBy(l.KernelModules, name)
}

func namedBy(patterns []string, name string) bool {
	name = strings.ToLower(name)
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		// Every installed package meets every pattern, and nearly all of them
		// differ in the first letter.
		if pattern != "" && name != "" && pattern[0] != '*' && pattern[0]|0x20 != name[0]|0x20 {
			return false
		}
		ok, _ := path.Match(strings.ToLower(pattern), name)
		return ok
	})
}

func (l Linux) extend(more Linux) Linux {
	return Linux{
		Family:   l.Family.extend(more.Family),
		Packages: slices.Concat(l.Packages, more.Packages),
		Except:   slices.Concat(l.Except, more.Except),
		Tarballs: slices.Concat(l.Tarballs, more.Tarballs),

		SharedFolders: slices.Concat(l.SharedFolders, more.SharedFolders),
		KernelModules: slices.Concat(l.KernelModules, more.KernelModules),
		SetsClock:     l.SetsClock || more.SetsClock,
	}
}

var packagePattern = lazyregexp.New(`^[A-Za-z0-9*][A-Za-z0-9*+._-]*$`)

// minStem keeps a slip such as "*" or "lib*" from matching half the system.
const minStem = 4

func (l Linux) check() error {
	for _, p := range slices.Concat(l.Packages, l.Except, l.KernelModules) {
		if !packagePattern.MatchString(p) {
			return fmt.Errorf("%q is not one package name", p)
		}
	}
	for _, p := range l.Packages {
		if stem := strings.ReplaceAll(p, "*", ""); stem != p && len(stem) < minStem {
			return fmt.Errorf("%q would match too much: a pattern needs %d characters besides *", p, minStem)
		}
	}
	for _, kind := range l.SharedFolders {
		if !isWord(kind, "._-") {
			return fmt.Errorf("the shared folder %q is not one filesystem type", kind)
		}
	}
	for _, t := range l.Tarballs {
		if err := t.check(); err != nil {
			return err
		}
	}
	return nil
}

func (t Tarball) check() error {
	if strings.TrimSpace(t.Name) == "" {
		return fmt.Errorf("the tarball with uninstaller %q has no name", t.Uninstaller)
	}
	if _, err := path.Match(t.Uninstaller, ""); err != nil || !isFullPath(t.Uninstaller) {
		return fmt.Errorf("the uninstaller %q is not a full path", t.Uninstaller)
	}
	return t.Record.check()
}

func (r InstallRecord) check() error {
	switch {
	case r.Path == "" && r.Format == "" && r.Folder == "" && len(r.Cancel) == 0:
		return nil
	case !isFullPath(r.Path):
		return fmt.Errorf("the record %q is not a full path", r.Path)
	case r.Format != RecordAnswers && r.Format != RecordShell:
		return fmt.Errorf("the record %s has the format %q, which is neither %q nor %q", r.Path, r.Format, RecordAnswers, RecordShell)
	case r.Folder != "" && !isWord(r.Folder, "_"):
		return fmt.Errorf("the folder %q is not the name of a setting in %s", r.Folder, r.Path)
	case len(r.Cancel) > 0 && r.Format != RecordAnswers:
		return fmt.Errorf("cancel needs the format %q, and %s has %q", RecordAnswers, r.Path, r.Format)
	}
	for _, key := range r.Cancel {
		if !isWord(key, "_*") {
			return fmt.Errorf("%q is not the name of one answer to cancel", key)
		}
	}
	return nil
}

func isFullPath(p string) bool {
	return path.IsAbs(p) && path.Clean(p) == p && strings.TrimSpace(p) == p
}

// isWord reports whether s is ASCII letters, digits and some other characters.
func isWord(s, others string) bool {
	return s != "" && !strings.ContainsFunc(s, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && !strings.ContainsRune(others, c)
	})
}
