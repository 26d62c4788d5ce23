package lvmconf

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func parse(t *testing.T, text string) Config {
	t.Helper()
	c, err := Parse(text)
	if err != nil {
		t.Fatalf("%q: %v", text, err)
	}
	return c
}

func TestParse(t *testing.T) {
	c := parse(t, "# filter = [\ndevices\n{\r\n filter=[\"a|#\\\"\\.|\", # ]\n'r|\"|',] sub { n = 1 } }\nglobal/x = y#z")
	for path, want := range map[string][]string{"devices/filter": {`a|#"\.|`, `r|"|`}, "devices/sub/n": {"1"}, "global/x": {"y"}, "filter": nil} {
		if got := c.Values(path); !slices.Equal(got, want) {
			t.Errorf("%s is %q, want %q", path, got, want)
		}
	}
	for text, want := range map[string]string{"a {\n b = 1": "not closed", "a {\n b = [ 1\n}": "line 2", "}": "line 1", "a b c": "line 1", "a = =": "line 1"} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	for _, bad := range []string{"", "x|a|", "a|a", "a|(|"} {
		if _, err := FilterOf("f", parse(t, "f = "+quote(bad))); err == nil {
			t.Errorf("%q was taken for a pattern", bad)
		}
	}
}

// insertsOnly reports whether after is before with characters added.
func insertsOnly(before, after string) bool {
	for i := range len(after) {
		before = strings.TrimPrefix(before, after[i:i+1])
	}
	return before == ""
}

// In any layout, an edit has its effect, only adds to the text, and is final.
func TestEditsInAnyLayout(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	gaps := []string{" ", "\t", "\n", "\r\n\n  ", " # devices { filter = \"x\"\n", "#]}\n"}
	configs := []string{
		`global { a = 1 } devices { scan = [ "/dev" ] filter = [ "a|sda|" , 'r|.*|' ] }`,
		`devices { filter = "r|.*|" }`,
		`devices/filter = [ "r|.*|" , ] log { level = 0 }`,
	}
	for range 300 {
		var text string
		for word := range strings.FieldsSeq(configs[random.IntN(len(configs))]) {
			text += word + gaps[random.IntN(len(gaps))]
		}
		edit := func(text string) string {
			return parse(t, parse(t, text).Prepend("devices/filter", `a|v\d|`)).Set("devices", "search", "all")
		}
		once := edit(text)
		want := append([]string{`a|v\d|`}, parse(t, text).Values("devices/filter")...)
		if c := parse(t, once); !slices.Equal(c.Values("devices/filter"), want) || !slices.Equal(c.Values("devices/search"), []string{"all"}) ||
			!insertsOnly(text, once) || edit(once) != once {
			t.Fatalf("%q became %q, and then %q", text, once, edit(once))
		}
	}
	if got := parse(t, `devices { search = "none" } # a`).Set("devices", "search", "all"); got != `devices { search = "all" } # a` {
		t.Errorf("got %s", got)
	}
}

func TestFindByPVIDInAnyOrder(t *testing.T) {
	lines := [][2]string{
		{"# IDTYPE=sys_wwid IDNAME=a PVID=1"},
		{"VERSION=1.1.3"},
		{""},
		{"IDTYPE=sys_wwid IDNAME=naa.1 DEVNAME=/dev/sda2 PVID=2 PART=2", "IDTYPE=devname IDNAME=/dev/sda2 DEVNAME=/dev/sda2 PVID=2 PART=2"},
		{" PVID=3\tIDNAME=x  IDTYPE=sys_serial DEVNAME=.", " PVID=3\tIDNAME=.  IDTYPE=devname DEVNAME=."},
		{"IDTYPE=wwid_naa IDNAME=naa.4 DEVNAME=/dev/sdb PVID=."},
		{"IDTYPE=md_uuid IDNAME=5 DEVNAME=/dev/md0 PVID=5"},
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		var text, want string
		for _, i := range random.Perm(len(lines)) {
			end := []string{"\n", "\r\n", " \n"}[random.IntN(3)]
			if text += lines[i][0] + end; lines[i][1] == "" {
				want += lines[i][0] + end
			} else {
				want += lines[i][1] + end
			}
		}
		for _, input := range []string{text, want} {
			if got := FindByPVID(input, func(d Device) bool { return d.PVID != "" }); got != want {
				t.Fatalf("%q became %q, want %q", input, got, want)
			}
		}
	}
}
