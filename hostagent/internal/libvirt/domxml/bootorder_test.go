package domxml

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/hostagent/internal/platform"
)

// threeDisks takes what goes in <os>, in the second disk and in the card.
const threeDisks = `<domain><os><type>hvm</type>%s</os><devices>
<disk device="disk"><target dev="sda" bus="sata"/></disk>
<disk device="disk"><target dev="sdb" bus="sata"/>%s</disk>
<disk device="disk"><target dev="sdc" bus="sata"/></disk>
<interface type="user"><mac address="card"/><model type="e1000"/>%s</interface>
</devices></domain>`

func TestTheBootloaderStillSeesEveryDisk(t *testing.T) {
	for name, c := range map[string]struct{ os, disk, card, want string }{
		"the first disk":   {os: `<boot dev="hd"/>`, want: "1 vda, 2 vdb, 3 vdc"},
		"then the network": {os: `<boot dev="hd"/><boot dev="network"/>`, want: "1 vda, 2 card, 3 vdb, 4 vdc"},
		"an order by hand": {disk: `<boot order="2"/>`, card: `<boot order="5"/>`, want: "2 vdb, 5 card, 6 vda, 7 vdc"},
		"only the network": {os: `<boot dev="network"/>`, want: "1 card"},
	} {
		original := fmt.Sprintf(threeDisks, c.os, c.disk, c.card)
		change, err := Raise(original, platform.Target{Version: 3}, "")
		if err != nil {
			t.Fatal(err)
		}
		raised, _ := parse(change.After)
		if got := strings.Join(raised.pinnedOrder(), ", "); got != c.want {
			t.Errorf("%s: the boot order is %s, want %s", name, got, c.want)
		}
		if got, err := Revert(change.After, change); err != nil || !slices.Equal(tags(got), tags(original)) {
			t.Errorf("%s: %v\n%s", name, err, Diff(platform.Change{Before: original, After: got}))
		}
	}
}

func TestRevertKeepsABootOrderThatWasChosenSince(t *testing.T) {
	change, _ := Raise(fmt.Sprintf(threeDisks, "", `<boot order="2"/>`, ""), platform.Target{Version: 3}, "")
	got, err := Revert(strings.Replace(change.After, `order="4"`, `order="1"`, 1), change)
	if d, _ := parse(got); err != nil || strings.Join(d.pinnedOrder(), ", ") != "1 sdc, 2 sdb" {
		t.Errorf("%v\n%s", err, got)
	}
}
