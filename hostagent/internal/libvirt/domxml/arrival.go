package domxml

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/beevik/etree"

	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A VolumePath finds a storage pool's volume on this host.
type VolumePath func(pool, volume string) (string, error)

var architectures = map[string]string{"x86_64": "amd64", "i686": "386", "aarch64": "arm64"}

// ReadDefinition reads a domain's XML as anyone may have written it, and gives
// it a UUID and MAC addresses if it has none.
func ReadDefinition(text string, volumePath VolumePath) (vm.Definition, error) {
	d, err := parseForeign(text)
	if err != nil {
		return vm.Definition{}, fault.New(fault.InvalidInput, "the file is not a libvirt domain: %w", err).
			Then("give what `vmprep detach` or `virsh dumpxml --security-info` wrote")
	}
	def := vm.Definition{Text: d.String(), ID: d.id(), Disks: d.ownDisks(volumePath), NICs: d.nics()}
	summary, err := Summarize(def.Text)
	if err != nil {
		return def, fault.New(fault.InvalidInput, "%w", err).Then("correct the file")
	}
	if os := d.root.SelectElement("os"); os != nil {
		arch := attr(os, "type", "arch")
		def.Arch = cmp.Or(architectures[arch], arch)
	}
	def.Name = summary.Name
	_, def.FreeDrive = summary.State().FreeDrive()
	def.Record, err = summary.Record()
	return def, err
}

func parseForeign(input string) (domain, error) {
	// This reader is the one that tells the line of a mistake.
	strict := xml.NewDecoder(strings.NewReader(input))
	strict.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		if _, err := strict.Token(); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return domain{}, err
		}
	}
	d, err := parse(input)
	switch {
	case err != nil:
		return d, errors.New("it has no <domain>")
	case len(d.doc.ChildElements()) > 1:
		return d, errors.New("it has more than one element at the top")
	case strings.TrimSpace(text(d.root, "name")) == "":
		return d, errors.New("it has no <name>")
	}
	// The text is UTF-8 by now, whatever its declaration says.
	root := d.root
	d.doc = newDocument()
	d.doc.SetRoot(root)
	if root.SelectElement("uuid") == nil {
		root.CreateElement("uuid").SetText(randomUUID())
	}
	if d.id() == "" {
		return d, fmt.Errorf("%q is not a UUID", text(root, "uuid"))
	}
	d.addMissingMACs()
	return d, nil
}

func randomUUID() string {
	u := make([]byte, 16)
	rand.Read(u)
	u[6], u[8] = u[6]&0x0f|0x40, u[8]&0x3f|0x80
	return formatUUID(u)
}

func formatUUID(u []byte) string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", u[:4], u[4:6], u[6:8], u[8:10], u[10:])
}

// id returns the UUID as libvirt would write it, or "".
func (d domain) id() vm.ID {
	u, err := hex.DecodeString(strings.NewReplacer("-", "", " ", "").Replace(strings.TrimSpace(text(d.root, "uuid"))))
	if err != nil || len(u) != 16 {
		return ""
	}
	return vm.ID(formatUUID(u))
}

func (d domain) ownDisks(volumePath VolumePath) []vm.Disk {
	var disks []vm.Disk
	var places []place
	for _, e := range d.devices.SelectElements("disk") {
		if device := e.SelectAttrValue("device", "disk"); device != "disk" && device != "lun" {
			continue
		}
		places = append(places, placeOf(e))
		if e.SelectElement("readonly") == nil && e.SelectElement("shareable") == nil {
			disks = append(disks, readDisk(e, volumePath))
		}
	}
	for i := range disks {
		disks[i].Names = linuxNames(places, disks[i].Target)
	}
	return disks
}

func readDisk(e *etree.Element, volumePath VolumePath) vm.Disk {
	disk := vm.Disk{Target: attr(e, "target", "dev"), Driver: busDrivers[placeOf(e).bus]}
	disk.SectorSize, _ = strconv.Atoi(attr(e, "blockio", "logical_block_size"))
	refuse := func(format string, args ...any) vm.Disk {
		disk.Problem = fault.New(vm.DiskUnsupported, "the disk %s %s", disk.Target, fmt.Sprintf(format, args...)).
			Then("correct the XML, or attach with -F and use `vmprep start`")
		return disk
	}
	// Like libvirt, this takes an image of no stated format for raw.
	format := cmp.Or(attr(e, "driver", "type"), "raw")
	for layer := e; layer != nil; layer = layer.SelectElement("backingStore") {
		source := layer.SelectElement("source")
		if layer != e {
			if disk.Whole = source == nil; disk.Whole {
				break
			}
			format = attr(layer, "format", "type")
		}
		path, err := sourcePath(layer.SelectAttrValue("type", "file"), source, volumePath)
		if err != nil {
			return refuse("%v", err)
		}
		disk.Chain = append(disk.Chain, vm.Layer{Path: path, Format: format})
		switch {
		case layer.SelectElement("encryption") != nil, source.SelectElement("encryption") != nil:
			return refuse("is encrypted")
		case source.SelectElement("slices") != nil:
			return refuse("is a slice of a file")
		}
	}
	return disk
}

func sourcePath(kind string, source *etree.Element, volumePath VolumePath) (path string, err error) {
	switch {
	case source == nil:
		return "", errors.New("has no source")
	case kind == "file":
		path = source.SelectAttrValue("file", "")
	case kind == "block":
		path = source.SelectAttrValue("dev", "")
	case kind == "volume":
		if path, err = volumePath(source.SelectAttrValue("pool", ""), source.SelectAttrValue("volume", "")); err != nil {
			return "", fmt.Errorf("is not in this host's pools: %w", err)
		}
	default:
		return "", fmt.Errorf("is of type %s, and not a file or a device of this host", kind)
	}
	if !filepath.IsAbs(path) {
		return "", fmt.Errorf("has the source %q, which is not a full path", path)
	}
	return path, nil
}

// The Linux modules for emulated hardware.
var (
	busDrivers = map[string]string{"ide": "ata_piix", "sata": "ahci", "scsi": "sd_mod", "virtio": "virtio_blk", "usb": "usb_storage"}
	// impliedBuses go by the start of a target's name.
	impliedBuses = map[string]string{"hd": "ide", "sd": "scsi", "vd": "virtio", "xv": "xen"}
)

// A place is where a disk is plugged in.
type place struct {
	target, bus string
	address     []int64
}

func placeOf(disk *etree.Element) place {
	p := place{target: attr(disk, "target", "dev")}
	p.bus = cmp.Or(attr(disk, "target", "bus"), impliedBuses[p.target[:min(2, len(p.target))]])
	for _, part := range []string{"controller", "bus", "slot", "function", "target", "unit"} {
		if n, err := strconv.ParseInt(attr(disk, "address", part), 0, 64); err == nil {
			p.address = append(p.address, n)
		}
	}
	return p
}

// linuxNames returns what the guest may call the disk at target. Linux
// numbers the disks of one bus by address. It has no fixed order among buses,
// so where that would matter there is no name, rather than a wrong one.
func linuxNames(places []place, target string) []string {
	bus := places[slices.IndexFunc(places, func(p place) bool { return p.target == target })].bus
	peers := slices.DeleteFunc(slices.Clone(places), func(p place) bool { return (p.bus == "virtio") != (bus == "virtio") })
	if slices.ContainsFunc(peers, func(p place) bool { return p.bus != bus }) {
		return nil
	}
	addressed := !slices.ContainsFunc(peers, func(p place) bool { return p.address == nil })
	slices.SortFunc(peers, func(a, b place) int {
		if addressed {
			return slices.Compare(a.address, b.address)
		}
		return cmp.Or(cmp.Compare(len(a.target), len(b.target)), strings.Compare(a.target, b.target))
	})
	prefixes := []string{"sd", "hd", "xvd", "vd"}
	if bus == "virtio" {
		slices.Reverse(prefixes)
	}
	if len(peers) < len(places) {
		prefixes = prefixes[:1] // Otherwise its fstab may be from any other hardware.
	}
	var names []string
	for _, prefix := range prefixes {
		names = append(names, prefix+letters(1+slices.IndexFunc(peers, func(p place) bool { return p.target == target })))
	}
	return names
}

// Renamed returns a definition that libvirt takes for another VM's.
func Renamed(xml, name string) (string, error) {
	d, err := parse(xml)
	if err != nil {
		return "", err
	}
	removeChildren(d.root, "name", "uuid", "metadata", "sysinfo")
	if os := d.root.SelectElement("os"); os != nil {
		removeChildren(os, "smbios") // It needs sysinfo, which can repeat the UUID.
	}
	removeChildren(d.devices, "tpm") // Undefining it could delete the real one's state.
	d.root.CreateElement("name").SetText(name)
	return d.String(), nil
}

// HasTPMState reports whether libvirt keeps a TPM's secrets for a domain, and
// would delete them with its definition.
func HasTPMState(xml string) bool {
	d, err := parse(xml)
	return err != nil || slices.ContainsFunc(d.devices.FindElements("tpm/backend[@type='emulator']"), func(e *etree.Element) bool {
		return e.SelectAttrValue("persistent_state", "no") != "yes"
	})
}
