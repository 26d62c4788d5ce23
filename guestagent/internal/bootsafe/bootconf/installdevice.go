package bootconf

import (
	"fmt"
	"slices"
	"strings"
)

// A Rename gives the new names for a list of the devices that GRUB is installed on.
type Rename func(devices []string) []string

// DebconfAnswer edits the devices that debconf's database holds as the answer
// to a question, such as grub-pc/install_devices.
func DebconfAnswer(text, question string, rename Rename) string {
	var out strings.Builder
	asked := false
	for line := range strings.Lines(text) {
		field, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ": ")
		switch {
		case field == "Name":
			asked = value == question
		case field == "Value" && asked && value != "":
			line = strings.Replace(line, value, strings.Join(rename(strings.Split(value, ", ")), ", "), 1)
		}
		out.WriteString(line)
	}
	return out.String()
}

// DeviceList edits the devices in SUSE's grub_installdevice, or in GRUB's
// device.map. If drives are given, as "(hd0)", it edits only their lines.
func DeviceList(text string, rename Rename, drives ...string) string {
	lines := slices.Collect(strings.Lines(text))
	var at []int
	var devices []string
	for i, line := range lines {
		code, _ := cutComment(line)
		words := strings.Fields(code)
		if len(words) > 0 && strings.HasPrefix(words[len(words)-1], "/dev/") && (drives == nil || slices.Contains(drives, words[0])) {
			at, devices = append(at, i), append(devices, words[len(words)-1])
		}
	}
	for n, name := range rename(slices.Clone(devices)) {
		lines[at[n]] = strings.Replace(lines[at[n]], devices[n], name, 1)
	}
	return strings.Join(lines, "")
}

// Drives returns the lines of grub_installdevice that name a disk as GRUB does.
func Drives(text string) []string {
	var drives []string
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "(hd") {
			disk, _, _ := strings.Cut(strings.TrimSuffix(line, ")"), ",")
			drives = append(drives, disk+")")
		}
	}
	return drives
}

const tableLinkPrefix = "disk/by-id/ptuuid-"

// TableLink is the name that [TableLinkRules] gives to the disk whose partition
// table has a UUID. udev has no name for a whole disk that holds on every bus.
func TableLink(uuid string) string { return "/dev/" + tableLinkPrefix + uuid }

// TableLinkRules adds to a file of udev rules those that make the links for uuids.
func TableLinkRules(data []byte, uuids []string) []byte {
	var rules []string
	for _, uuid := range uuids {
		rules = append(rules, fmt.Sprintf(`SUBSYSTEM=="block", ENV{DEVTYPE}=="disk", ENV{ID_PART_TABLE_UUID}=="%s", SYMLINK+="%s"`, uuid, tableLinkPrefix+uuid))
	}
	return appendLines(data, "# Added by vmprep, so that GRUB's upgrades find its disk on any hardware.", rules)
}
