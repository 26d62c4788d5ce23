package multipath

import (
	"slices"
	"testing"
)

func TestMapsAndTheirNames(t *testing.T) {
	maps := slices.Concat(
		Config("blacklist {\n wwid no\n}\nmultipaths {\r\n multipath{\r\n wwid \"361\"\r\n alias data # a\r\n ! alias no\n }\n}\n"),
		Bindings("# alias wwid\nmpatha 362\n"),
		WWIDs("# Valid WWIDs:\n/363/\n"))
	if want := []string{"361", "data", "mpatha", "362", "363"}; !slices.Equal(maps, want) {
		t.Fatalf("got %q, want %q", maps, want)
	}
	for device, want := range map[string]bool{
		"/dev/mapper/mpatha": true, "/dev/mapper/mpatha2": true, "/dev/mapper/363p1": true, "/dev/disk/by-id/dm-name-data-part1": true,
		"/dev/mapper/data-lv": false, "/dev/mapper/datap": false, "/dev/mapper/no": false, "/dev/data": false,
	} {
		if Names(device, maps) != want {
			t.Errorf("%s: want %t", device, want)
		}
	}
}
