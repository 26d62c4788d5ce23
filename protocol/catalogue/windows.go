package catalogue

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// Windows is one family of tools on Windows. Its products' own uninstallers
// run first. The other lists are all that the agent may delete afterwards, so
// they take exact names and no patterns.
type Windows struct {
	Family
	// Products are in the order of their removal.
	Products []Product `toml:"product"`
	// Except spares products by name, with * for any text.
	Except []string `toml:"except"`
	// Force cleans up by the lists when an uninstaller fails.
	Force bool `toml:"force"`
	// DisableFirst disables Services before the uninstallers run.
	DisableFirst bool `toml:"disable_first"`

	// Services are services and drivers, children before their buses.
	Services []string `toml:"services"`
	// Drivers are driver packages, by the name of their .cat file.
	Drivers []string `toml:"drivers"`
	// Filters are class filters.
	Filters []string `toml:"filters"`
	// Keep are drivers that must outlive the removal, because a guest may
	// boot from them or be reached through them.
	Keep []string `toml:"keep"`
	// Shared are the Services and Drivers that stay while a product that
	// SharedWith matches is installed.
	Shared     []string `toml:"shared"`
	SharedWith []string `toml:"shared_with"`

	// Disarm is deleted both before and after the uninstallers, and Registry
	// only after.
	Disarm   []RegistryItem `toml:"disarm"`
	Registry []RegistryItem `toml:"registry"`
	// Folders each start with %ProgramFiles%, %CommonProgramFiles% or
	// %ProgramData%.
	Folders []string `toml:"folders"`
}

// A Product picks out installed programs by any one of its first three fields.
type Product struct {
	// Name is the whole display name, with * for any text.
	Name        string `toml:"name"`
	UpgradeCode string `toml:"upgrade_code"`
	// Entry is the name of the product's key in the list of programs.
	Entry string `toml:"entry"`
	// Uninstaller replaces the file name of an uninstaller that is not msiexec.
	Uninstaller string `toml:"uninstaller"`
	// Args make such an uninstaller silent. Properties are for msiexec.
	Args       string `toml:"args"`
	Properties string `toml:"properties"`
	// MayRestart leaves out msiexec's /norestart.
	MayRestart bool `toml:"may_restart"`
}

// A RegistryItem is a key under HKEY_LOCAL_MACHINE, or one value of it.
type RegistryItem struct {
	Key   string `toml:"key"`
	Value string `toml:"value"`
}

// windowsFolders are what a folder in the catalogue may start with.
var windowsFolders = []string{"%ProgramFiles%", "%CommonProgramFiles%", "%ProgramData%"}

// Match returns the index of the first of w.Products that picks out an
// installed program, or -1.
func (w Windows) Match(name, upgradeCode, entry string) int {
	if matchesAny(w.Except, name) {
		return -1
	}
	return slices.IndexFunc(w.Products, func(p Product) bool {
		return p.Name != "" && matchesAny([]string{p.Name}, name) ||
			p.UpgradeCode != "" && strings.EqualFold(p.UpgradeCode, upgradeCode) ||
			p.Entry != "" && strings.EqualFold(plainSpaces(p.Entry), plainSpaces(entry))
	})
}

// SharesWith reports whether the product called name needs w.Shared.
func (w Windows) SharesWith(name string) bool { return matchesAny(w.SharedWith, name) }

// Spares reports whether Except keeps a product that is otherwise the family's.
func (w Windows) Spares(name, upgradeCode, entry string) bool {
	return matchesAny(w.Except, name) && Windows{Products: w.Products}.Match(name, upgradeCode, entry) >= 0
}

// Display names hold brackets and slashes, which path.Match would interpret.
func matchesAny(patterns []string, name string) bool {
	name = strings.ToLower(plainSpaces(name))
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		parts := strings.Split(strings.ToLower(plainSpaces(pattern)), "*")
		rest, ok := strings.CutPrefix(name, parts[0])
		if len(parts) == 1 {
			return ok && rest == ""
		}
		for _, part := range parts[1 : len(parts)-1] {
			_, after, found := strings.Cut(rest, part)
			rest, ok = after, ok && found
		}
		return ok && strings.HasSuffix(rest, parts[len(parts)-1])
	})
}

// plainSpaces undoes stray and no-break spaces, which nobody can see in a name.
func plainSpaces(s string) string { return strings.Join(strings.Fields(s), " ") }

func (w Windows) findsNothing() bool {
	return len(w.Products)+len(w.Services)+len(w.Drivers)+len(w.Filters)+len(w.Disarm)+len(w.Registry)+len(w.Folders) == 0
}

func (w Windows) extend(more Windows) Windows {
	return Windows{
		Family:       w.Family.extend(more.Family),
		Products:     slices.Concat(w.Products, more.Products),
		Except:       slices.Concat(w.Except, more.Except),
		Force:        w.Force || more.Force,
		DisableFirst: w.DisableFirst || more.DisableFirst,
		Services:     slices.Concat(w.Services, more.Services),
		Drivers:      slices.Concat(w.Drivers, more.Drivers),
		Filters:      slices.Concat(w.Filters, more.Filters),
		Keep:         slices.Concat(w.Keep, more.Keep),
		Shared:       slices.Concat(w.Shared, more.Shared),
		SharedWith:   slices.Concat(w.SharedWith, more.SharedWith),
		Disarm:       slices.Concat(w.Disarm, more.Disarm),
		Registry:     slices.Concat(w.Registry, more.Registry),
		Folders:      slices.Concat(w.Folders, more.Folders),
	}
}

var (
	serviceName = lazyregexp.New(`^[\w.-]+( [\w.-]+)*$`)
	upgradeCode = lazyregexp.New(`^\{[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}\}$`)
	// A part of a path. Windows drops a trailing dot or space, and ~ can be a
	// short name for another folder.
	pathPart = lazyregexp.New(`^[^\\/:*?"<>|~\x00-\x1f]*[^\\/:*?"<>|~\x00-\x1f. ]$`)
	keyPath  = lazyregexp.New(`^(?i:SOFTWARE|SYSTEM)(\\[^\\\x00-\x1f]+)+$`)
	// The keys that may go whole: a vendor's under SOFTWARE, and those below a
	// service.
	deletableKey = lazyregexp.New(`(?i)^(SOFTWARE|SYSTEM\\CurrentControlSet\\Services\\[^\\]+)\\.`)
	windowsOwn   = lazyregexp.New(`(?i)^(SOFTWARE\\(Microsoft|Classes|Policies|WOW6432Node)|%\w+%\\(Microsoft[^\\]*|Windows[^\\]*|Common Files|vmprep))(\\|$)`)
)

func (w Windows) check() error {
	for _, p := range w.Products {
		if err := p.check(); err != nil {
			return err
		}
	}
	for _, name := range slices.Concat(w.Services, w.Drivers, w.Filters, w.Keep, w.Shared) {
		if !serviceName.MatchString(name) {
			return fmt.Errorf("%q is not the exact name of one service or driver", name)
		}
	}
	for _, item := range slices.Concat(w.Disarm, w.Registry) {
		if err := checkSpaces(item.Key, item.Value); err != nil {
			return err
		}
		if !keyPath.MatchString(item.Key) {
			return fmt.Errorf(`the key %q is not a path that starts with SOFTWARE\ or SYSTEM\`, item.Key)
		}
		if item.Value == "" && (!deletableKey.MatchString(item.Key) || windowsOwn.MatchString(item.Key)) {
			return fmt.Errorf("the key %q holds more than one vendor's tools; name a value in it", item.Key)
		}
	}
	for _, folder := range w.Folders {
		root, _, _ := strings.Cut(folder, `\`)
		known := slices.ContainsFunc(windowsFolders, func(s string) bool { return strings.EqualFold(s, root) })
		if !known || !isWindowsPath(folder) || windowsOwn.MatchString(folder) {
			return fmt.Errorf("%q is not a vendor's folder under one of %s", folder, strings.Join(windowsFolders, ", "))
		}
	}
	return checkSpaces(w.Folders...)
}

// checkSpaces is for what Windows looks up exactly, and would just not find.
func checkSpaces(texts ...string) error {
	for _, s := range texts {
		if s != strings.TrimSpace(s) || strings.ContainsFunc(s, func(r rune) bool { return r != ' ' && unicode.IsSpace(r) }) {
			return fmt.Errorf("%q has a stray or no-break space", s)
		}
	}
	return nil
}

func isWindowsPath(path string) bool {
	parts := strings.Split(path, `\`)
	return len(parts) > 1 && !slices.ContainsFunc(parts, func(part string) bool { return !pathPart.MatchString(part) })
}

func (p Product) check() error {
	switch stem := strings.TrimSpace(strings.ReplaceAll(p.Name, "*", "")); {
	case p.Name == "" && p.UpgradeCode == "" && p.Entry == "":
		return errors.New("a product needs a name, an upgrade_code or an entry")
	case p.Name != "" && len(stem) < minStem:
		return fmt.Errorf("%q would match too much: a name needs %d characters besides *", p.Name, minStem)
	case p.UpgradeCode != "" && !upgradeCode.MatchString(p.UpgradeCode):
		return fmt.Errorf("the upgrade code %q is not a GUID in braces", p.UpgradeCode)
	case p.Uninstaller != "" && !pathPart.MatchString(p.Uninstaller):
		return fmt.Errorf("the uninstaller %q is not a file name", p.Uninstaller)
	}
	return nil
}
