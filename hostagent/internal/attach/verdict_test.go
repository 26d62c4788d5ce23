package attach

import (
	"reflect"
	"testing"

	"github.com/vmprep/vmprep/hostagent/internal/attach/payload"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

func msi(name, version string) protocol.Package {
	return protocol.Package{Name: name, Version: version, Format: protocol.FormatMSI}
}

var (
	testTools = tools{
		digest: "now", catalogue: "families", agent: "1.2.0",
		payloads: []payload.Payload{
			{Package: msi("Monitor", "1.9.0"), File: "payloads/old.msi"},
			{Package: msi("Monitor", "1.10.0"), File: "payloads/new.msi"},
			{Package: msi("Extra", "1.0.0"), File: "payloads/extra.msi"},
			{Package: protocol.Package{Name: "net.inf", Format: protocol.FormatFiles}, File: "payloads/net.inf"},
			{Package: msi("For ARM", "1.0.0"), File: "payloads/windows-arm64/a.msi"},
		},
		removes: catalogue.Catalogue{
			Windows: []catalogue.Windows{{Family: catalogue.Family{Name: "vmware"}}},
			Linux:   []catalogue.Linux{{Family: catalogue.Family{Name: "xen"}}},
		},
	}
	testSystem = protocol.System{OS: windows, Arch: "amd64"}
)

func TestCompare(t *testing.T) {
	g := guest{system: testSystem, tools: "earlier", inventory: protocol.Inventory{OS: "Windows 10", Packages: []protocol.Package{
		{Name: protocol.AgentPackage, Version: "1.10.0", Format: protocol.FormatFiles},
		msi("Monitor", "1.8.0"), msi("Monitor", "1.9.0"), msi("Another host's payload", "1.0.0"),
		{Name: "VMware Tools", Version: "12", Family: "vmware"}, {Name: "Xen drivers", Family: "xen"},
	}}}
	want := []Row{
		{protocol.AgentPackage, "1.10.0", "1.2.0", Newer, "", ""},
		{"Extra", "", "1.0.0", Optional, "", "payloads/extra.msi"},
		{"Monitor", "1.9.0", "1.10.0", Older, "", "payloads/new.msi"},
		{"net.inf", "", "", Unknown, "", "payloads/net.inf"},
		{"VMware Tools", "12", "", Obsolete, "", ""},
		{"Xen drivers", "", "", Kept, "", ""},
	}
	if got := compare(g, testTools); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
	g.tools = testTools.digest
	if got := compare(g, testTools)[3]; got.Verdict != Same {
		t.Errorf("after this very disc: got %v", got)
	}
}

func TestCompareExplainsAMetapackageAndTakesAnyFormat(t *testing.T) {
	g := guest{system: protocol.System{OS: "linux"}, inventory: protocol.Inventory{Packages: []protocol.Package{
		{Name: "ubuntu-server", Version: "1.481", Format: protocol.FormatDeb, Family: "vmware", Metapackage: true},
		{Name: "open-vm-tools", Version: "12.3.0-r0", Format: protocol.FormatAPK, Family: "vmware"},
	}}}
	want := []Row{
		{Package: "ubuntu-server", Guest: "1.481", Verdict: Obsolete, Note: "a metapackage that needs the vmware tools"},
		{Package: "open-vm-tools", Guest: "12.3.0-r0", Verdict: Obsolete},
	}
	if got := compare(g, tools{removes: catalogue.Default()})[1:]; !reflect.DeepEqual(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestAnUnknownInitExcusesOnlyAMissingAgent(t *testing.T) {
	g := guest{system: protocol.System{OS: "linux", Arch: "amd64", UnknownInit: true}}
	rows := compare(g, testTools)
	if w := warningsOf(rows); rows[0].Verdict != Unsupported || ordersFor(rows, Full).Agent || len(w) != 1 || w[0].Code != NoService {
		t.Errorf("with no agent: got %v and %v", rows, w)
	}
	g.inventory.Packages = []protocol.Package{{Name: protocol.AgentPackage, Version: "1.0.0", Format: protocol.FormatFiles}}
	if rows := compare(g, testTools); rows[0].Verdict != Older || !ordersFor(rows, Min).Agent || warningsOf(rows) != nil {
		t.Errorf("with an old agent: got %v", rows)
	}
}

func TestDecide(t *testing.T) {
	const asItIs, update = "as it is", "update"
	for _, c := range []struct {
		verdicts []Verdict
		want     [3]fault.Code // With no flag, -u and -U.
	}{
		{[]Verdict{Same, Kept, Unsupported}, [3]fault.Code{asItIs, asItIs, asItIs}},
		{[]Verdict{Same, Optional}, [3]fault.Code{asItIs, asItIs, update}},
		{[]Verdict{Older}, [3]fault.Code{Mismatch, update, update}},
		{[]Verdict{Missing}, [3]fault.Code{Mismatch, update, update}},
		{[]Verdict{Obsolete}, [3]fault.Code{Mismatch, update, update}},
		{[]Verdict{Unknown}, [3]fault.Code{Mismatch, update, update}},
		{[]Verdict{Newer, Obsolete}, [3]fault.Code{GuestNewer, GuestNewer, GuestNewer}},
		{[]Verdict{Older, Newer}, [3]fault.Code{GuestMixed, GuestMixed, GuestMixed}},
	} {
		var rows []Row
		for _, v := range c.verdicts {
			rows = append(rows, Row{Package: "p", Verdict: v})
		}
		for i, mode := range []Mode{Check, Min, Full} {
			got := fault.Code(asItIs)
			if needed, err := decide(rows, mode); err != nil {
				got = fault.From(err).Code
			} else if needed {
				got = update
			}
			if got != c.want[i] {
				t.Errorf("%v in mode %q: got %s, want %s", c.verdicts, mode, got, c.want[i])
			}
			if (checkUpdated(rows, mode) == nil) != (got == asItIs) {
				t.Errorf("%v in mode %q: wrongly judged as the result of an update", c.verdicts, mode)
			}
		}
	}
}

func TestASealHoldsOnlyForTheSameDisksAndQuestions(t *testing.T) {
	type change func(*record.Seal, []record.Stamp)
	try := func(c change) bool {
		stamps := []record.Stamp{{Size: 1, Modified: 2}}
		seal := record.Seal{
			System: testSystem, Disks: []record.Stamp{stamps[0]}, Catalogue: "families",
			Sought: []string{"Extra", "Monitor", "net.inf", "Another host's payload"},
		}
		c(&seal, stamps)
		return holds(&seal, stamps, testTools)
	}
	if !try(func(*record.Seal, []record.Stamp) {}) || holds(nil, nil, testTools) {
		t.Fatalf("a good seal must hold, and none must not")
	}
	for name, c := range map[string]change{
		"a write":           func(_ *record.Seal, now []record.Stamp) { now[0].Modified++ },
		"a disk less":       func(s *record.Seal, _ []record.Stamp) { s.Disks = append(s.Disks, s.Disks[0]) },
		"a device":          func(s *record.Seal, now []record.Stamp) { s.Disks[0], now[0] = record.Stamp{}, record.Stamp{} },
		"a new payload":     func(s *record.Seal, _ []record.Stamp) { s.Sought = s.Sought[1:] },
		"another catalogue": func(s *record.Seal, _ []record.Stamp) { s.Catalogue = "others" },
	} {
		if try(c) {
			t.Errorf("it holds after %s", name)
		}
	}
}
