//go:build linux

package bootsafe

import (
	"fmt"
	"strings"
	"testing"
)

func TestChoosePins(t *testing.T) {
	for _, c := range []struct {
		nics []NIC
		udev bool
		want string
	}{
		{[]NIC{{Name: "eth1", MAC: "b", Slot: "4"}, {Name: "eth0", MAC: "a", Slot: "3"}}, true, "[{eth0 a} {eth1 b}] <nil>"},
		{[]NIC{{Name: "eth1", MAC: "a"}}, true, "[{eth1 a}] <nil>"},
		{[]NIC{{Name: "eth0"}}, false, "[] <nil>"},
		{[]NIC{{Name: "eth0", MAC: "b", Slot: "4"}, {Name: "eth1", MAC: "a", Slot: "3"}}, true, "cannot swap"},
		{[]NIC{{Name: "ens3"}}, true, "is unknown"},
		{[]NIC{{Name: "a", MAC: "a"}, {Name: "b", MAC: "a"}}, true, "shares its MAC"},
		{[]NIC{{Name: `a"$b`, MAC: "a"}}, true, "udev rule"},
	} {
		if got := fmt.Sprintln(choosePins(c.nics, c.udev)); !strings.Contains(got, c.want) {
			t.Errorf("%v: got %s, want %s", c.nics, got, c.want)
		}
	}
}
