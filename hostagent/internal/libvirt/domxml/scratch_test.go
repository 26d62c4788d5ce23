package domxml

import (
	"strings"
	"testing"

	"github.com/vmprep/vmprep/hostagent/internal/vm"
)

func TestAScratchVMUsesKVMOnlyIfOfferedAndAllowed(t *testing.T) {
	for _, c := range []struct {
		offered, emulate bool
		want             string
	}{{true, false, "kvm"}, {true, true, "qemu"}, {false, false, "qemu"}} {
		xml := Scratch(vm.Scratch{Name: "scratch", Emulate: c.emulate}, "amd64", c.offered)
		if !strings.Contains(xml, `<domain type="`+c.want+`"`) {
			t.Errorf("%+v: got\n%s", c, xml)
		}
	}
}
