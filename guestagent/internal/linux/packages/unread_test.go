//go:build linux

package packages

import (
	"slices"
	"testing"

	"github.com/vmprep/vmprep/protocol"
)

func TestSaysWhatItCouldNotRead(t *testing.T) {
	t.Parallel()
	for file, want := range map[string]string{
		"etc/os-release": "the installed packages (no known database was found)",
		"var/lib/pacman/local/open-vm-tools-12-1/desc":   "the pacman database in /var/lib/pacman/local",
		"var/db/pkg/app-emulation/open-vm-tools-12/SLOT": "the portage database in /var/db/pkg",
		"var/db/xbps/pkgdb-0.38.plist":                   "the xbps database in /var/db/xbps",
		"var/log/packages/open-vm-tools-12-x86_64-1":     "the pkgtools database in /var/log/packages",
		"nix/var/nix/db/db.sqlite":                       "the nix database in /nix/var/nix/db",
		"var/lib/dpkg/status":                            "the database in /var/lib/dpkg (dpkg is missing)",
		"usr/lib/sysimage/rpm/rpmdb.sqlite":              "the database in /usr/lib/sysimage/rpm (rpm is missing)",
		"lib/apk/db/installed":                           "the database in /lib/apk/db (apk is missing)",
	} {
		g := newGuest(t, "")
		g.files(map[string]string{file: "P:open-vm-tools\n"})
		s := at(g.root, func(string) string { return "" })
		sent := protocol.Message{Receipt: &protocol.Receipt{Inventory: protocol.Inventory{Unread: s.Unread(g.job.Catalogue)}}}.Clean()
		if got := sent.Receipt.Inventory.Unread; !slices.Equal(got, []string{want}) {
			t.Errorf("%s: unread %q", file, got)
		}
		_, err := s.Plan(t.Context(), g.job)
		must(t, err)
		g.wantWarning(NotRead, want)
	}
}

func TestAnotherManagerCountsOnlyOnceItHasPackages(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.files(map[string]string{"var/lib/dpkg/status": "Package: vim\nStatus: install ok installed\n", "var/lib/pacman/local/ALPM_DB_VERSION": "9"})
	if got := At(g.root).Unread(g.job.Catalogue); len(got) > 0 {
		t.Errorf("unread %q", got)
	}
	g.files(map[string]string{"var/lib/pacman/local/vim-9-1/desc": ""})
	if got := At(g.root).Unread(g.job.Catalogue); len(got) != 1 {
		t.Errorf("unread %q", got)
	}
}
