package netconf

import "strings"

// KernelArgs are what kernel command lines say about network cards.
type KernelArgs struct {
	// KernelNames means that udev is told to leave the cards as eth0, eth1 and so on.
	KernelNames bool
	// NameRules come from ifname=, which dracut and systemd obey.
	NameRules []NameRule
	// Early has the devices that ip= brings up in the initramfs.
	Early []string
}

// Read adds the arguments in text, which is a command line or a boot menu.
func (a *KernelArgs) Read(file, text string) {
	for n, line := range logicalLines([]byte(text), "#", false) {
		for arg := range strings.FieldsSeq(line) {
			key, value, _ := strings.Cut(strings.Trim(strings.TrimPrefix(arg, "kernelopts="), `"'`), "=")
			switch key {
			case "net.ifnames":
				a.KernelNames = value != "" && !isTrue(value)
			case "ifname":
				if name, mac, ok := strings.Cut(value, ":"); ok {
					a.NameRules = append(a.NameRules, NameRule{File: file, Name: name, Match: Match{MACs: recordMAC(file, n, mac)}})
				}
			case "ip":
				if device := earlyDevice(value); device != "" {
					a.Early = append(a.Early, device)
				}
			}
		}
	}
}

// earlyDevice reads ip=DEVICE:METHOD and ip=CLIENT:PEER:GATEWAY:MASK:HOST:DEVICE:METHOD.
func earlyDevice(value string) string {
	bracketed := false
	fields := strings.Split(strings.Map(func(r rune) rune {
		if bracketed = r == '[' || bracketed && r != ']'; bracketed {
			return -1 // The colons of an IPv6 address part nothing.
		}
		return r
	}, value), ":")
	switch {
	case len(fields) > 1 && fields[0] != "" && fields[0][0] >= 'a' && fields[0][0] <= 'z':
		return fields[0]
	case len(fields) > 5:
		return fields[5]
	}
	return ""
}
