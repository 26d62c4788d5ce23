//go:build linux

package packages

import (
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
)

const alpineDatabase = `C:Q1aaaa=
P:open-vm-tools
V:12.3.0-r0
A:x86_64
D:so:libmspack.so.0 fuse3>=3 !vmware-tools
p:cmd:vmtoolsd=12.3.0-r0
F:usr/bin
R:vmtoolsd

P:open-vm-tools-openrc
V:12.3.0-r0
i:openrc open-vm-tools=12.3.0-r0

P:libmspack
V:0.11-r1
p:so:libmspack.so.0=0.1.0

P:fuse3
V:3.16.2-r0

P:fuse3-openrc
V:3.16.2-r0
i:openrc fuse3=3.16.2-r0

P:openrc
V:0.54-r1

`

// standInAPK answers as apk does for alpineDatabase, because Debian has no apk.
// A file called "answer" takes the place of its simulation.
const standInAPK = `#!/bin/sh
cd "$3"
case "$*" in "del --root $3 --no-network "*" open-vm-tools open-vm-tools-openrc") ;; *) exit 2 ;; esac
cat answer 2>/dev/null && exit
gone="open-vm-tools-openrc open-vm-tools"
grep -qx libmspack etc/apk/world || gone="$gone libmspack"
grep -qx fuse3 etc/apk/world || gone="$gone fuse3-openrc fuse3"
for p in $gone; do
	echo "( 1/10) Purging $p (1-r0)"
	case "$*" in *--simulate*) ;; *) sed -i "/^P:$p\$/,/^\$/d" */apk/db/installed; sed -i "/^$p\$/d" etc/apk/world ;; esac
done
echo "OK: 8 MiB in 4 packages"
`

func alpine(t *testing.T) *guest {
	g := newGuest(t, protocol.FormatAPK)
	g.files(map[string]string{"lib/apk/db/installed": alpineDatabase, apkWorld: "open-vm-tools\nopenrc\n", "sbin/apk": standInAPK})
	return g
}

func TestAPKRemovesTheToolsAndKeepsTheirOrphans(t *testing.T) {
	g := alpine(t)
	s := At(g.root)
	planned, err := s.Plan(t.Context(), g.job)
	must(t, err)
	if want := (protocol.Package{Name: "open-vm-tools-openrc", Version: "12.3.0-r0", Format: "apk", Family: "vmware"}); len(planned) != 2 || planned[1] != want {
		t.Errorf("planned %+v", planned)
	}
	must(t, s.Remove(t.Context(), g.job))
	g.wantChanges("removed open-vm-tools 12.3.0-r0", "removed open-vm-tools-openrc 12.3.0-r0", "told apk to keep what the tools had pulled in")
	left := ids(parseAPKDatabase(g.read("lib/apk/db/installed")))
	if world := g.read(apkWorld); world != "openrc\nfuse3\nlibmspack\n" || !slices.Equal(left, []string{"libmspack", "fuse3", "fuse3-openrc", "openrc"}) {
		t.Errorf("the world is %q, with %q installed", world, left)
	}
	if s.Wants("payloads/a.apk") || len(s.Unread(g.job.Catalogue)) > 0 {
		t.Error("apk takes payloads, or counts as unread")
	}
}

func TestAPKIsRefusedAnythingButTheRemoval(t *testing.T) {
	const purges = "(1/3) Purging open-vm-tools-openrc (1-r0)\n(2/3) Purging open-vm-tools@edge (1-r0)\n"
	for answer, want := range map[string]string{
		"World updated, but the following packages are not removed due to:\n  open-vm-tools: backup\n": "needed by backup",
		purges + "(3/3) Purging backup (1-r0)\n":                                                       "needed by backup",
		purges + "(3/3) Upgrading openrc (0.54-r1 -> 0.55-r0)\n":                                       "more than remove packages: Upgrading openrc",
	} {
		g := alpine(t)
		g.files(map[string]string{"answer": answer, "lib/apk/db/installed": alpineDatabase + "P:backup\nV:1-r0\nD:cmd:vmtoolsd\n\n"})
		_, err := At(g.root).Plan(t.Context(), g.job)
		g.wantFault(err, agent.RemovalRefused, want)
		g.wantFault(At(g.root).Remove(t.Context(), g.job), agent.RemovalRefused, want)
		g.wantChanges()
	}

	g := alpine(t)
	g.files(map[string]string{"answer": purges + "(3/3) Purging fuse3 (1-r0)\n"})
	g.wantFault(At(g.root).Remove(t.Context(), g.job), agent.RemovalFailed, "would also purge fuse3")
}

func TestFindsAPKUnderUsr(t *testing.T) {
	g := newGuest(t, protocol.FormatAPK)
	g.files(map[string]string{"usr/lib/apk/db/installed": strings.TrimSpace(alpineDatabase), "usr/bin/apk": standInAPK})
	if found, err := At(g.root).Scan(t.Context(), g.job.Catalogue); err != nil || len(found) != 2 {
		t.Errorf("found %v, error %v", found, err)
	}
}
