package udev

import (
	"fmt"
	"testing"
)

func TestParse(t *testing.T) {
	got := Parse("# KERNEL==\"a\"\r\n\r\nKERNEL == \"sd*\",, \\\r\n # why\n  ENV{A}!=i\"b\" RUN+=\"x \\\"y\\\", #z\"\nKERNEL==sda, MODE=\"1\"\nMODE:=\"2\",")
	if want := `[{3 5 [KERNEL=="sd*" ENV{A}!="b" RUN+="x "y", #z"]} {7 7 [MODE:="2"]}]`; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %s", got, want)
	}
}

func TestHolds(t *testing.T) {
	for _, c := range []struct {
		rule, value string
		want        bool
	}{
		{`K=="sd?1|vd[a-c]"`, "vdb", true},
		{`K=="sd?1|vd[a-c]"`, "sdaa1", false},
		{`K!="[!v]d*"`, "vda", true},
		{`K=="*/net/*"`, "/devices/0/net/eth0", true},
		{`K==i"AB:*"`, "ab:cd", true},
		{`K=="AB:*"`, "ab:cd", false},
		{`K=="a|"`, "", true},
	} {
		if Parse(c.rule)[0].Pairs[0].Holds(c.value) != c.want {
			t.Errorf("%s of %q: want %t", c.rule, c.value, c.want)
		}
	}
}
