//go:build linux

package packages

import (
	"fmt"
	"path"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// foreignDatabases are those that vmprep cannot read. Each pattern matches only
// once a package is installed, because other systems can have these managers too.
var foreignDatabases = [...]struct{ manager, pattern string }{
	{"pacman", "/var/lib/pacman/local/*-*"},
	{"portage", "/var/db/pkg/*-*"},
	{"xbps", "/var/db/xbps/pkgdb-*.plist"},
	{"pkgtools", "/var/lib/pkgtools/packages/*"},
	{"pkgtools", "/var/log/packages/*-*-*-*"},
	{"nix", "/nix/var/nix/db/db.sqlite"},
	{"guix", "/var/guix/db/db.sqlite"},
	{"opkg", "/usr/lib/opkg/status"},
	{"opkg", "/var/lib/opkg/status"},
	{"eopkg", "/var/lib/eopkg/package/*"},
	{"swupd", "/usr/share/clear/bundles/*"},
}

// Unread names what a scan for c's families cannot look into.
func (s *System) Unread(c catalogue.Catalogue) []string {
	tree := rootfs.At(s.root)
	unread := slices.Clone(s.withoutProgram)
	last := ""
	for _, db := range foreignDatabases {
		if db.manager == last {
			continue
		}
		if found := tree.Glob(db.pattern); len(found) > 0 {
			last, unread = db.manager, append(unread, fmt.Sprintf("the %s database in %s", db.manager, path.Dir(db.pattern)))
		}
	}
	if len(unread)+len(s.databases) == 0 {
		unread = append(unread, "the installed packages (no known database was found)")
	}
	for _, family := range c.Linux {
		for _, t := range family.Tarballs {
			if t.Record.Folder == "" {
				continue
			}
			switch text, err := tree.Read(t.Record.Path); {
			case err != nil:
				unread = append(unread, t.Record.Path)
			case recordedFolder(t.Record, string(text)) != "" && len(uninstallers(tree, t)) == 0:
				unread = append(unread, t.Record.Path+" (its uninstaller is gone)")
			}
		}
	}
	return unread
}

// warnOfUnread keeps a prep from passing for complete where it could not look.
func (s *System) warnOfUnread(job *agent.Job) {
	if len(job.Catalogue.Linux) == 0 {
		return
	}
	for _, what := range s.Unread(job.Catalogue) {
		job.Warn(fault.New(NotRead, "vmprep could not read %s, so guest tools may still be installed", what).
			Then("look for open-vm-tools and the like with the guest's own package manager, and remove them"))
	}
}
