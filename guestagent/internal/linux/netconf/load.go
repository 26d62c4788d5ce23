package netconf

import (
	"errors"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
)

// Files are a system's files, by its own paths. A rootfs.Tree is one.
type Files interface {
	Read(name string) ([]byte, error)
	Exists(name string) bool
	Resolve(name string) string
	Glob(patterns ...string) []string
	Overlay(pattern string, dirs ...string) []string
}

// These lists are in order of precedence. They leave out /run, which the next
// boot will not have.
var (
	netplanDirs = []string{"/etc/netplan", "/lib/netplan"}
	systemdDirs = []string{"/etc/systemd/network", "/usr/local/lib/systemd/network", "/usr/lib/systemd/network", "/lib/systemd/network"}
	keyfileDirs = []string{"/etc/NetworkManager/system-connections", "/usr/lib/NetworkManager/system-connections"}
)

type loader struct {
	Config
	files Files
	// unreadBy has the manager of each of Unread, or "" for udev.
	unreadBy []Manager
}

// Load reads every manager's settings, and the rules that name cards.
func Load(files Files) Config {
	l := &loader{files: files}
	l.loadUdevRules()
	l.loadIfupdown()
	l.loadNetplan()
	l.loadSystemd()
	l.loadEach(NetworkManager, files.Overlay("*", keyfileDirs...), readKeyfile)
	l.loadEach(Ifcfg, files.Glob("/etc/sysconfig/network-scripts/ifcfg-*"), readIfcfg)
	l.loadEach(Wicked, files.Glob("/etc/sysconfig/network/ifcfg-*"), readWicked)
	l.loadEach(CloudInit, files.Glob("/var/lib/cloud/instance/network-config.json"), readCloudInit)

	l.Profiles = stack(l.Profiles)
	if !makesProfiles(files) {
		for i := range l.Profiles {
			l.Profiles[i].Automatic = false // Nothing would take its place.
		}
	}
	unused := unusedManagers(files, l.Profiles)
	for i, p := range l.Profiles {
		l.Profiles[i].Unused = unused(p.Manager)
	}
	for i, manager := range l.unreadBy {
		l.Unread[i].Unused = manager != "" && unused(manager) || errors.Is(l.Unread[i].Err, errNotKeyfile)
	}
	// netplan's names reach udev only if netplan is there to write them.
	for i, r := range l.NameRules {
		if slices.Contains(netplanDirs, path.Dir(r.File)) && unused(Netplan) {
			l.NameRules[i].Uncertain = true
		}
	}
	return l.Config
}

// read gives a file's contents to parse, and notes a failure of either.
func (l *loader) read(manager Manager, file string, parse func(data []byte) error) {
	data, err := l.files.Read(file)
	if err == nil {
		err = parse(data)
	}
	if err != nil {
		l.Unread, l.unreadBy = append(l.Unread, Unread{File: file, Err: err}), append(l.unreadBy, manager)
	}
}

// loadEach is for the formats in which every file stands alone.
func (l *loader) loadEach(manager Manager, files []string, read func(file string, data []byte) ([]Profile, error)) {
	for _, file := range files {
		if !ignored(manager, file) {
			l.read(manager, file, func(data []byte) error {
				profiles, err := read(file, data)
				l.Profiles = append(l.Profiles, profiles...)
				return err
			})
		}
	}
}

// ignored reports whether a manager passes over a file because of its name.
// NetworkManager does load a keyfile called *.bak.
func ignored(manager Manager, file string) bool {
	if manager == NetworkManager {
		return strings.HasSuffix(file, "~") || slices.Contains([]string{".pem", ".der", ".nmmeta", ".swp"}, path.Ext(file))
	}
	return isBackup(file)
}

func (l *loader) loadUdevRules() {
	var rules []NameRule
	for _, file := range l.files.Overlay("*.rules", udev.Dirs...) {
		l.read("", file, func(data []byte) error {
			more, err := readUdevRules(file, data)
			rules = append(rules, more...)
			return err
		})
	}
	// The first final rule wins, and otherwise the last rule. Any beats a .link file.
	for _, r := range rules {
		if r.Final {
			l.NameRules = append(l.NameRules, r)
		}
	}
	for _, r := range slices.Backward(rules) {
		if !r.Final {
			l.NameRules = append(l.NameRules, r)
		}
	}
}

func (l *loader) loadIfupdown() {
	var in interfaces
	seen := map[string]bool{}
	for queue := []string{"/etc/network/interfaces"}; len(queue) > 0; queue = queue[1:] {
		file := queue[0]
		if seen[l.files.Resolve(file)] {
			continue
		}
		seen[l.files.Resolve(file)] = true
		l.read(Ifupdown, file, func(data []byte) error {
			includes, err := in.read(file, data)
			for _, inc := range includes {
				queue = append(queue, l.included(inc)...)
			}
			return err
		})
	}
	l.Profiles = append(l.Profiles, in.profiles()...)
}

func (l *loader) included(inc include) []string {
	if !inc.directory {
		return l.files.Glob(inc.pattern)
	}
	return slices.DeleteFunc(l.files.Glob(path.Join(inc.pattern, "*")), func(file string) bool {
		return strings.ContainsFunc(path.Base(file), func(r rune) bool {
			return r != '-' && r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
		})
	})
}

func (l *loader) loadNetplan() {
	var n netplan
	for _, file := range l.files.Overlay("*.yaml", netplanDirs...) {
		l.read(Netplan, file, func(data []byte) error { return n.read(file, data) })
	}
	profiles, rules := n.result()
	l.Profiles, l.NameRules = append(l.Profiles, profiles...), append(l.NameRules, rules...)
}

func (l *loader) loadSystemd() {
	l.Profiles = append(l.Profiles, readNetworkd(l.units(Networkd, "*.network"), l.units(Networkd, "*.netdev"))...)
	for _, link := range l.units("", "*.link") {
		rules := readLink(link)
		// A card gets only the first file that fits, and the default one fits all.
		for i := range rules {
			rules[i].Uncertain = rules[i].Uncertain || path.Base(rules[i].File) > "99-default.link"
		}
		l.NameRules = append(l.NameRules, rules...)
	}
}

// units reads systemd's files of one type, each with its drop-ins. One that is
// empty is masked.
func (l *loader) units(manager Manager, pattern string) []settings {
	var units []settings
	for _, unit := range l.files.Overlay(pattern, systemdDirs...) {
		var all settings
		for _, file := range append([]string{unit}, l.files.Overlay(path.Base(unit)+".d/*.conf", systemdDirs...)...) {
			l.read(manager, file, func(data []byte) error {
				more, err := parseINI(file, data, systemd)
				all = append(all, more...)
				return err
			})
		}
		if len(all) > 0 && all[0].file == unit {
			units = append(units, all)
		}
	}
	return units
}
