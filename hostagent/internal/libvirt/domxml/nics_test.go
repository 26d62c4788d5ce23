package domxml

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

func TestArrivingCardsAreInPCIOrder(t *testing.T) {
	def := arriving(t, `
		<interface type='hostdev'><mac address='52:54:00:00:00:03'/><address type='pci' bus='1' slot='0'/></interface>
		<interface type='user'><mac address='52:54:0:A:0:2'/><model type='vmxnet3'/><address type='pci' slot='0x10'/></interface>
		<interface type='user'><mac address='52:54:00:00:00:01'/><address type='pci' slot='9' function='1'/></interface>`)
	const want = "[{52:54:00:00:00:01 8139cp 0000:00:09.1} {52:54:00:0a:00:02 vmxnet3 0000:00:10.0} {52:54:00:00:00:03  0000:01:00.0}]"
	if got := fmt.Sprint(def.NICs); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestACardWithNoAddressGetsOneThatLasts(t *testing.T) {
	const text = `<domain><name>a</name><uuid>11111111-2222-4333-8444-555555555555</uuid><devices>
		<interface type='user'/><interface type='user'><mac type='static'/></interface></devices></domain>`
	first, err := ReadDefinition(text, nil)
	if err != nil || len(first.NICs) != 2 || first.NICs[0].MAC == first.NICs[1].MAC {
		t.Fatalf("got %v, %v", first.NICs, err)
	}
	for _, nic := range first.NICs {
		if !strings.HasPrefix(nic.MAC, "52:54:00:") || !strings.Contains(first.Text, nic.MAC) {
			t.Errorf("%q is not in %s", nic.MAC, first.Text)
		}
	}
	if again, err := ReadDefinition(text, nil); err != nil || !slices.Equal(again.NICs, first.NICs) {
		t.Errorf("a second attempt has %v, %v; want %v", again.NICs, err, first.NICs)
	}
}
