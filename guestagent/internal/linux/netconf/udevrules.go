package netconf

import (
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
)

// readUdevRules returns the rules of a file that can name a card, in its order.
func readUdevRules(file string, data []byte) ([]NameRule, error) {
	if !isText(data) {
		return nil, errNotText
	}
	// Few of a system's hundred files assign a name, and parsing is slow.
	text := string(data)
	if !slices.ContainsFunc([]string{"NAME=", "NAME:=", "NAME ", "NAME\t"}, func(start string) bool { return strings.Contains(text, start) }) {
		return nil, nil
	}
	var rules []NameRule
	for _, rule := range udev.Parse(text) {
		if r, ok := readUdevRule(file, rule); ok {
			rules = append(rules, r)
		}
	}
	return rules, nil
}

func readUdevRule(file string, rule udev.Rule) (NameRule, bool) {
	r := NameRule{File: file, Udev: true}
	// What is true of every card as it appears.
	always := map[string]string{"SUBSYSTEM": "net", "ACTION": "add", "type": "1", "dev_id": "0x0", "dev_port": "0"}
	net := false
	for _, pair := range rule.Pairs {
		key := pair.Key
		if pair.Attr != "" {
			key = pair.Attr
		}
		switch {
		case key == "NAME" && !pair.IsCondition():
			r.Name, r.Final = pair.Value, pair.Op == ":="
		case !pair.IsCondition():
			r.Uncertain = r.Uncertain || key == "PROGRAM"
		case always[key] != "":
			if !pair.Holds(always[key]) {
				return r, false
			}
			net = net || key == "SUBSYSTEM"
		case key == "address" && pair.Op == "==" && !strings.ContainsAny(pair.Value, "*?["):
			for text := range strings.SplitSeq(pair.Value, "|") {
				r.Match.MACs = append(r.Match.MACs, recordMAC(file, rule.Line, text)...)
			}
			// udev compares text, so a rule in capitals records a card without matching it.
			r.Uncertain = r.Uncertain || !pair.Fold && pair.Value != strings.ToLower(pair.Value)
		case key == "KERNEL":
			r.Match.Names = udevGlobs(pair, "")
		case key == "DRIVERS", key == "ID_NET_DRIVER":
			if pair.Value != "?*" {
				r.Match.Drivers = udevGlobs(pair, "")
			}
		case key == "KERNELS":
			r.Match.Paths = udevGlobs(pair, "pci-")
		case key == "ID_PATH":
			r.Match.Paths = udevGlobs(pair, "")
		case key == "SUBSYSTEMS" && pair.Holds("pci"):
		default:
			r.Uncertain = true
		}
	}
	if strings.ContainsAny(r.Name, "$%") {
		r.Uncertain = true
	}
	// The distributions' own rules ask for a card that has no name yet, and then make one up.
	makesUp := r.Uncertain && len(r.Match.MACs) == 0 && slices.ContainsFunc(rule.Pairs, func(p udev.Pair) bool { return p.String() == `NAME==""` })
	// Old rules also name disks and printers.
	net = net || len(r.Match.MACs)+len(r.Match.Paths)+len(r.Match.Drivers) > 0 || strings.HasPrefix(r.Match.Names.Example(), "eth")
	return r, r.Name != "" && net && !makesUp
}

func udevGlobs(pair udev.Pair, prefix string) Globs {
	if pair.Op == "!=" {
		prefix = "!" + prefix
	}
	var globs Globs
	for pattern := range strings.SplitSeq(pair.Value, "|") {
		globs = append(globs, prefix+pattern)
	}
	return globs
}
