package lvmconf

import (
	"cmp"
	"slices"
	"strings"
)

// A Device is one line of a devices file, such as /etc/lvm/devices/system.devices.
// Where there is such a file, LVM looks only at the devices in it.
type Device struct {
	// IDType says what IDName is: a WWID or a serial number, for example.
	IDType, IDName string
	// DevName is where the device was last seen, and PVID the UUID of the
	// physical volume on it, without dashes. Either is empty if it is unknown.
	DevName, PVID string
}

// ByHardware reports whether d is identified by something that the disk's
// controller reports, and that is not stored on the disk.
func (d Device) ByHardware() bool {
	return strings.HasPrefix(d.IDType, "wwid_") || strings.HasPrefix(d.IDType, "nvme_") ||
		slices.Contains([]string{"sys_wwid", "sys_serial", "mpath_uuid"}, d.IDType)
}

// ByName reports whether d is identified by its name. If another disk has that
// name, LVM searches for the PVID, as far as devices/search_for_devnames allows.
func (d Device) ByName() bool { return d.IDType == "devname" }

func parseDevice(line string) (d Device) {
	if strings.HasPrefix(line, "#") {
		return d
	}
	for word := range strings.FieldsSeq(line) {
		switch key, value, _ := strings.Cut(word, "="); {
		case value == ".":
		case key == "IDTYPE":
			d.IDType = value
		case key == "IDNAME":
			d.IDName = value
		case key == "DEVNAME":
			d.DevName = value
		case key == "PVID":
			d.PVID = value
		}
	}
	return d
}

// Devices reads a devices file.
func Devices(text string) []Device {
	var devices []Device
	for line := range strings.Lines(text) {
		if d := parseDevice(line); d.IDType != "" {
			devices = append(devices, d)
		}
	}
	return devices
}

// FindByPVID makes the devices that chosen picks into ones that are [Device.ByName].
func FindByPVID(text string, chosen func(Device) bool) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		if d := parseDevice(line); d.ByHardware() && chosen(d) {
			line = strings.Replace(line, "IDTYPE="+d.IDType, "IDTYPE=devname", 1)
			line = strings.Replace(line, "IDNAME="+cmp.Or(d.IDName, "."), "IDNAME="+cmp.Or(d.DevName, "."), 1)
		}
		out.WriteString(line)
	}
	return out.String()
}
