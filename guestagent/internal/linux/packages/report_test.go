//go:build linux

package packages

import (
	"testing"

	"github.com/vmprep/vmprep/protocol"
)

func TestWarnsOnlyIfTheLastSourceOfTimeWent(t *testing.T) {
	t.Parallel()
	chrony := map[string]string{"etc/runlevels/default/chronyd": "", "usr/sbin/chronyd": ""}
	for _, c := range []struct {
		tool  string
		files map[string]string
		warns int
	}{{"open-vm-tools", nil, 1}, {"open-vm-tools", chrony, 0}, {"xe-guest-utilities", nil, 0}, {"vim", nil, 0}} {
		g := newGuest(t, protocol.FormatDeb)
		g.has(spec{name: c.tool})
		g.files(c.files)
		must(t, At(g.root).Remove(t.Context(), g.job))
		if len(g.warnings) != c.warns {
			t.Errorf("%+v: warnings %v", c, g.warnings)
		} else if c.warns > 0 {
			g.wantWarning(NoTimeSource, "chrony")
		}
	}
}
