package lab

import (
	"strings"
	"testing"
)

func TestAFrameStaysOnItsVLAN(t *testing.T) {
	macs := strings.Repeat("m", 12)
	plain, on40 := macs+"\x08\x00payload", macs+"\x81\x00\x00\x28\x08\x00payload"
	for vlan, frame := range map[VLAN]string{Untagged: plain, 40: on40} {
		if got := string(vlan.tag([]byte(plain))); got != frame {
			t.Errorf("VLAN %d sends %q", vlan, got)
		}
		for _, listener := range []VLAN{Untagged, 40, 41} {
			want := ""
			if listener == vlan {
				want = plain
			}
			if got := string(listener.untag([]byte(frame))); got != want {
				t.Errorf("from VLAN %d, VLAN %d receives %q", vlan, listener, got)
			}
		}
	}
}
