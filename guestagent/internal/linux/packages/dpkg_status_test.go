//go:build linux

package packages

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
)

// oddStanzas have what the build machine's own status file may lack.
const oddStanzas = `
Package: zz-held
Status: hold ok installed
Architecture: i386
Multi-Arch: same
Version: 2:1.0
Protected: yes
Depends: a:any (>= 1) | b,
 c
Description: odd
 Package: not-a-field
 .

Package: zz-kept-configuration
Status: deinstall ok config-files
Architecture: all
Version: 1

Package: zz-half-purged
Status: purge ok config-files
Architecture: all
Version: 1
Depends: a


Package: zz-broken
Status: install reinstreq half-installed
Architecture: all
Version: 1
`

func TestReadsStatusAsDpkgQueryDoes(t *testing.T) {
	t.Parallel()
	status, err := os.ReadFile("/var/lib/dpkg/status")
	must(t, err)
	g := newGuest(t, protocol.FormatDeb)
	g.files(map[string]string{"var/lib/dpkg/status": string(status) + oddStanzas})
	d := g.manager().(dpkg)
	read, err := parseStatus(string(status) + oddStanzas)
	must(t, err)
	queried, err := d.query(t.Context())
	must(t, err)
	byID := func(a, b record) int { return strings.Compare(a.id, b.id) }
	slices.SortFunc(read, byID)
	slices.SortFunc(queried, byID)
	if len(read) < 50 || len(read) != len(queried) {
		t.Fatalf("read %d packages, and dpkg-query has %d", len(read), len(queried))
	}
	for i := range read {
		if read[i] != queried[i] {
			t.Errorf("read %+v\nwant %+v", read[i], queried[i])
		}
	}
	want := []record{
		{name: "zz-broken", id: "zz-broken", version: "1", arch: "all", unfinished: true},
		{name: "zz-half-purged", id: "zz-half-purged", version: "1", arch: "all", unfinished: true},
		{name: "zz-held", id: "zz-held:i386", version: "2:1.0", arch: "i386", held: true, essential: true, depends: "a:any (>= 1) | b, c"},
	}
	if got := read[len(read)-3:]; !slices.Equal(got, want) {
		t.Errorf("read %+v", got)
	}
	// dpkg must know each package by the name that a removal gives it.
	g.run(program.New("dpkg-query", append([]string{"--admindir=" + d.admin, "--show", "--"}, ids(read)...)...))
}

func TestDpkgsJournalAndADamagedStatusAreLeftToDpkg(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	const rest = "\nStatus: install ok installed\nArchitecture: all\nVersion: 1\n"
	g.files(map[string]string{"var/lib/dpkg/status": "Package: vim" + rest, "var/lib/dpkg/updates/0000": "Package: open-vm-tools" + rest})
	if found, err := At(g.root).Scan(t.Context(), g.job.Catalogue); err != nil || len(found) != 1 {
		t.Errorf("found %v, error %v", found, err)
	}
	g = newGuest(t, protocol.FormatDeb)
	g.files(map[string]string{"var/lib/dpkg/status": "Package: vim" + rest + "garbage\n"})
	_, err := At(g.root).Scan(t.Context(), g.job.Catalogue)
	g.wantFault(err, Unreadable, "garbage")
}

// Under emulation each program costs up to half a second.
func TestPlanStartsNoProgramUnlessDpkgCouldObject(t *testing.T) {
	t.Parallel()
	g := newGuest(t, protocol.FormatDeb)
	g.has(spec{name: "open-vm-tools"}, spec{name: "open-vm-tools-desktop", needs: "open-vm-tools"}, spec{name: "ubuntu-server", meta: true, needs: "open-vm-tools"})
	// dpkg and dpkg-query refuse a database with this, and the reader does not look at it.
	const poison = "Package: vim\nStatus: install ok installed\nArchitecture: all\nVersion: 1\nConflicts: (\n"
	status := g.read("var/lib/dpkg/status") + poison
	g.files(map[string]string{"var/lib/dpkg/status": status})
	if planned, err := At(g.root).Plan(t.Context(), g.job); err != nil || len(planned) != 3 {
		t.Errorf("planned %v, error %v", planned, err)
	}
	g.files(map[string]string{"var/lib/dpkg/status": status + "Depends: open-vm-tools | vim\n"})
	if _, err := At(g.root).Plan(t.Context(), g.job); err == nil || !strings.Contains(err.Error(), "dpkg: exit status") {
		t.Errorf("dpkg was not asked: %v", err)
	}
}

func BenchmarkParseStatus(b *testing.B) {
	status, err := os.ReadFile("/var/lib/dpkg/status")
	if err != nil {
		b.Fatal(err)
	}
	text := string(status)
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		if _, err := parseStatus(text); err != nil {
			b.Fatal(err)
		}
	}
}
