package bootconf

import (
	"fmt"
	"slices"
	"strings"
)

// A Pin ties a network interface's name to its permanent MAC address.
type Pin struct{ Name, MAC string }

// UdevPins adds pins to a file of udev rules. An earlier rule for the same
// name or address gives way, since a name can belong to only one card.
func UdevPins(data []byte, pins []Pin) []byte { return udevPins(data, pins, "=") }

// FinalUdevPins is [UdevPins] with rules that no later rule can override.
func FinalUdevPins(data []byte, pins []Pin) []byte { return udevPins(data, pins, ":=") }

func udevPins(data []byte, pins []Pin, assign string) []byte {
	var rules []string
	kept := slices.Collect(strings.Lines(string(data)))
	for _, p := range pins {
		address, name := fmt.Sprintf(`ATTR{address}=="%s"`, p.MAC), fmt.Sprintf(`"%s"`, p.Name)
		// DRIVERS rules out the VLANs, bonds and bridges that share the address.
		rule := `SUBSYSTEM=="net", ACTION=="add", DRIVERS=="?*", ` + address + ", NAME" + assign + name
		rules = append(rules, rule)
		kept = slices.DeleteFunc(kept, func(line string) bool {
			code, _ := cutComment(line)
			return strings.TrimSpace(code) != rule &&
				(strings.Contains(code, address) || strings.Contains(code, "NAME="+name) || strings.Contains(code, "NAME:="+name))
		})
	}
	return appendLines([]byte(strings.Join(kept, "")), "# Added by vmprep, so that network cards keep their names on other hardware.", rules)
}
