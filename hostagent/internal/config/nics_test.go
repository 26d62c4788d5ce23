package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol/fault"
)

func TestNICNamesReachOnlyTheirVM(t *testing.T) {
	for _, mac := range []string{"52:54:00:0a:00:01", " 52-54-00-0A-00-01 ", "5254.000a.0001", "5254000A0001", "52:54:0:a:0:1", "52 54 00 0a 00 01"} {
		c, err := load(t, "[[vm]]\nmatch = 'web'\nnic_names = [{ mac = '52:54:00:0b:00:01', name = 'lan' }, { MAC = '"+mac+"', name = ' ens192' }]\n[[vm]]\nmatch = '*'\nplatform = 3")
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(c.Rules("web").Plan.NICNames, c.Rules("db").Plan.NICNames); got != "[{52:54:00:0a:00:01 ens192} {52:54:00:0b:00:01 lan}] []" {
			t.Errorf("%q: got %s", mac, got)
		}
	}
}

func TestMistakesInNICNames(t *testing.T) {
	const first = "{ mac = '52:54:00:00:00:01', name = 'a' }"
	for list, want := range map[string]string{
		"{ mac = '52:54:00:00:01', name = 'a' }":                   `c.toml:3: "52:54:00:00:01" is not a MAC address`,
		"{ mac = '52:54:00:00:00:01', name = 'eth0:1' }":           `c.toml:3: the name "eth0:1" has more than`,
		"{ mac = '52:54:00:00:00:01', name = 'a234567890123456' }": "1 to 15 characters",
		"{ mac = '52:54:00:00:00:01', name = 'lo' }":               `cannot have the name "lo"`,
		"{ mac = '52:54:00:00:00:01', nme = 'a' }":                 `c.toml:3: unknown key "nme"; did you mean "name"?`,
		"{ mac = '52:54:00:00:00:01' }":                            "c.toml:3: nic_names has no name",
		"{ name = 'a' }":                                           "c.toml:3: nic_names has no mac",
		first + ", { mac = '5254.0000.0001', name = 'b' }":         "c.toml:3: nic_names has 52:54:00:00:00:01 twice",
		first + ", { mac = '52:54:00:00:00:02', name = 'a' }":      `c.toml:3: nic_names gives two cards the name "a"`,
	} {
		if _, err := load(t, "[[vm]]\nmatch = 'a'\nnic_names = ["+list+"]\nplatform = 3\n"); err == nil || !strings.Contains(fault.From(err).Explain(), want) {
			t.Errorf("%s: got %v, want %q", list, err, want)
		}
	}
}
