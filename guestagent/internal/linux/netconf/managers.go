package netconf

import "slices"

// A presence is how sure it is that a manager runs at boot.
type presence int

const (
	absent presence = iota
	installed
	enabled
)

// signs are the files that show a manager's presence. With no unit, a manager
// that is installed needs no enabling.
var signs = []struct {
	manager  Manager
	programs []string
	unit     string
}{
	{Ifupdown, []string{"/sbin/ifup", "/usr/sbin/ifup"}, ""},
	{Netplan, []string{"/usr/sbin/netplan", "/usr/libexec/netplan/generate", "/lib/netplan/generate"}, ""},
	{Networkd, []string{"/lib/systemd/systemd-networkd", "/usr/lib/systemd/systemd-networkd"}, "systemd-networkd"},
	{NetworkManager, []string{"/usr/sbin/NetworkManager"}, "NetworkManager"},
	{Wicked, []string{"/usr/sbin/wicked", "/sbin/wicked"}, "wicked"},
	{Wicked, []string{"/etc/init.d/network"}, ""},
	{Ifcfg, []string{"/etc/rc.d/init.d/network", "/etc/init.d/network"}, ""},
	{Ifcfg, []string{"/usr/lib*/NetworkManager/*ifcfg-rh.so", "/usr/lib*/NetworkManager/*/*ifcfg-rh.so"}, "NetworkManager"},
}

func presences(files Files, profiles []Profile) map[Manager]presence {
	found := map[Manager]presence{}
	for _, s := range signs {
		switch {
		case len(files.Glob(s.programs...)) == 0:
		case s.unit == "" || startsUnit(files, s.unit):
			found[s.manager] = enabled
		default:
			found[s.manager] = max(found[s.manager], installed)
		}
	}
	if files.Resolve("/etc/systemd/system/networking.service") == "/dev/null" {
		found[Ifupdown] = absent
	} else if files.Exists("/lib/systemd/system/networking.service") && !startsUnit(files, "networking") {
		found[Ifupdown] = min(found[Ifupdown], installed)
	}
	// netplan starts networkd, which then reads its own files too.
	if found[Netplan] == enabled && slices.ContainsFunc(profiles, func(p Profile) bool { return p.Manager == Netplan }) {
		found[Networkd] = enabled
	}
	return found
}

func startsUnit(files Files, unit string) bool {
	const dir = "/etc/systemd/system/"
	if !files.Exists("/lib/systemd/systemd") && !files.Exists("/usr/lib/systemd/systemd") && !files.Exists(dir+"multi-user.target.wants") {
		return true // Other init systems are not read.
	}
	return files.Resolve(dir+unit+".service") != "/dev/null" &&
		len(files.Glob(dir+"*.wants/"+unit+".service", "/usr/lib/systemd/system/*.wants/"+unit+".service")) > 0
}

// unusedManagers returns a test for the managers whose settings do not count.
// Something sets up the network. So if no enabled manager does, the installed
// ones count, and failing that all do: the signs cannot cover every system.
func unusedManagers(files Files, profiles []Profile) func(Manager) bool {
	found, surest := presences(files, profiles), absent
	if found[NetworkManager] == enabled && startsByLink(files) {
		surest = enabled // It needs no profile.
	}
	for _, p := range profiles {
		if p.Kind == Ethernet && p.AtBoot && !p.Automatic {
			surest = max(surest, found[p.Manager])
		}
	}
	return func(m Manager) bool { return m == CloudInit || found[m] < surest }
}

func startsByLink(files Files) bool {
	return len(files.Glob("/etc/systemd/system/*.wants/NetworkManager.service")) > 0
}

// makesProfiles reports whether NetworkManager would give a new card DHCP by itself.
func makesProfiles(files Files) bool {
	const etc, lib = "/etc/NetworkManager/", "/usr/lib/NetworkManager/"
	var all settings
	for _, file := range files.Glob(lib+"conf.d/*.conf", etc+"NetworkManager.conf", etc+"conf.d/*.conf") {
		data, _ := files.Read(file) // One that is damaged says nothing, to NetworkManager too.
		more, _ := parseINI(file, data, glib)
		all = append(all, more...)
	}
	return all.get("main", "no-auto-default") != "*"
}
