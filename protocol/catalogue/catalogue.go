// Package catalogue describes other hypervisors' guest tools: how to find
// them and how to remove them. The built-in catalogue is data, and users' own
// files, in the same format, extend or narrow it. docs/catalogue.md is the
// reference.
package catalogue

import (
	"cmp"
	_ "embed"
	"fmt"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// Version is the format that this release reads. A file need not state it.
const Version = 1

// UnknownFamily is the code for a name that no catalogue file defines.
const UnknownFamily fault.Code = "TOOLS_FAMILY_UNKNOWN"

var (
	//go:embed linux.toml
	linuxData []byte
	//go:embed windows.toml
	windowsData []byte
)

// A Catalogue lists families of tools, in the order of their removal.
type Catalogue struct {
	Version int       `toml:"version"`
	Linux   []Linux   `toml:"linux"`
	Windows []Windows `toml:"windows"`

	// strays are the entries that were to replace a family, and met none.
	strays []string
}

// A Family is what an entry has on every system.
type Family struct {
	// Name is what a plan's keep and remove lists call the family.
	Name string `toml:"family"`
	// OnRequest leaves the family installed unless a plan names it.
	OnRequest bool `toml:"on_request"`
	// Replace discards the earlier entry of this name instead of adding to it.
	Replace bool `toml:"replace"`
}

func (f Family) family() Family { return f }

func (f Family) extend(more Family) Family {
	f.OnRequest = f.OnRequest || more.OnRequest
	return f
}

// An entry is one family on one system.
type entry[E any] interface {
	family() Family
	// extend returns the entry with a later one's lists added to its own.
	extend(more E) E
	// check says what is wrong with the entry, if anything.
	check() error
}

// Default returns the built-in catalogue.
func Default() Catalogue {
	return builtIn("linux.toml", linuxData).Merge(builtIn("windows.toml", windowsData))
}

func builtIn(name string, data []byte) Catalogue {
	c, err := Parse(name, data)
	if err != nil {
		panic(err) // The data is part of the program.
	}
	return c
}

// Parse reads one catalogue file. Errors call it name.
func Parse(name string, data []byte) (Catalogue, error) {
	text, err := textfile.Decode(name, data)
	if err != nil {
		return Catalogue{}, err
	}
	c := Catalogue{Version: Version}
	err = textfile.ParseTOML(name, text, &c)
	// The version comes first: a later format's keys are not mistakes.
	if c.Version != Version {
		return Catalogue{}, fault.New(fault.InvalidInput, "%s has format %d, and this release reads format %d", name, c.Version, Version).
			Then("upgrade vmprep, or write the file in format %d", Version)
	}
	if err != nil {
		return Catalogue{}, err
	}
	if err := c.check(); err != nil {
		return Catalogue{}, fault.From(fmt.Errorf("%s%s: %w", name, textfile.Locate(text, err, (*Catalogue).check), err))
	}
	return c, nil
}

func (c Catalogue) check() error {
	return cmp.Or(checkEntries("linux", c.Linux), checkEntries("windows", c.Windows))
}

var familyName = lazyregexp.New(`^[a-z0-9][a-z0-9-]{0,31}$`)

func checkEntries[E entry[E]](section string, entries []E) error {
	for i, e := range entries {
		name := e.family().Name
		if !familyName.MatchString(name) {
			return fault.New(fault.InvalidInput, "[[%s]] entry %d has the family name %q", section, i+1, name).
				Then(`name it with up to 32 lower-case letters, digits and hyphens, as in family = "vmware"`)
		}
		if err := e.check(); err != nil {
			return fault.New(fault.InvalidInput, "%s family %q: %w", section, name, err).Then("correct that entry")
		}
	}
	return nil
}

// Merge returns c with a later file laid over it. An entry adds to the family
// of its name, or replaces it if it says so. New families come last.
func (c Catalogue) Merge(later Catalogue) Catalogue {
	linux, linuxStrays := merge(c.Linux, later.Linux)
	windows, windowsStrays := merge(c.Windows, later.Windows)
	return Catalogue{Version: Version, Linux: linux, Windows: windows, strays: slices.Concat(c.strays, linuxStrays, windowsStrays)}
}

func merge[E entry[E]](earlier, later []E) (all []E, strays []string) {
	all = slices.Clone(earlier)
	for _, e := range later {
		switch i := slices.IndexFunc(all, func(o E) bool { return o.family().Name == e.family().Name }); {
		case i < 0 && e.family().Replace:
			strays = append(strays, e.family().Name)
		case i < 0:
			all = append(all, e)
		case e.family().Replace:
			all[i] = e
		default:
			all[i] = all[i].extend(e)
		}
	}
	return all, strays
}

// Select returns the families that a plan removes. Keeping wins.
func (c Catalogue) Select(keep, remove []string) Catalogue {
	stays := func(f Family) bool {
		return slices.Contains(keep, f.Name) || f.OnRequest && !slices.Contains(remove, f.Name)
	}
	c.Linux = slices.DeleteFunc(slices.Clone(c.Linux), func(e Linux) bool { return stays(e.Family) })
	c.Windows = slices.DeleteFunc(slices.Clone(c.Windows), func(e Windows) bool { return stays(e.Family) })
	return c
}

// Names returns the families of all systems, sorted.
func (c Catalogue) Names() []string {
	var names []string
	for _, e := range c.Linux {
		names = append(names, e.Name)
	}
	for _, e := range c.Windows {
		names = append(names, e.Name)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// CheckNames refuses keep and remove lists that name an unknown family, or
// the same one, and entries that narrow a family which does not exist. Such a
// slip would otherwise remove what it meant to save.
func (c Catalogue) CheckNames(keep, remove []string) error {
	if len(c.strays) > 0 {
		return c.unknown(c.strays[0], "the catalogue replaces %q, which is not an earlier family on that system")
	}
	for _, e := range c.Linux {
		if len(e.Packages)+len(e.Tarballs) == 0 && !e.Replace {
			return c.unknown(e.Name, "the catalogue's linux family %q has no packages or tarballs")
		}
	}
	for _, e := range c.Windows {
		if e.findsNothing() && !e.Replace {
			return c.unknown(e.Name, "the catalogue's windows family %q has nothing to remove")
		}
	}
	for _, name := range slices.Concat(keep, remove) {
		if slices.Contains(keep, name) && slices.Contains(remove, name) {
			return fault.New(fault.InvalidInput, "the family %q is to be both kept and removed", name).Then("name it only once")
		}
		if !slices.Contains(c.Names(), name) {
			return c.unknown(name, "the catalogue has no family %q")
		}
	}
	return nil
}

// unknown puts typed in cause, and suggests another name.
func (c Catalogue) unknown(typed, cause string) error {
	err := fault.New(UnknownFamily, cause, typed)
	names := slices.DeleteFunc(c.Names(), func(name string) bool { return name == typed })
	if near := textfile.Nearest(typed, names); near != "" {
		return err.Then("did you mean %q?", near)
	}
	return err.Then("the families are %s", strings.Join(names, ", "))
}
