package volume

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// An Entry is a line of fstab.
type Entry struct {
	Source, Target, Type string
	Options              []string
}

// Has reports whether e has an option that takes no value.
func (e Entry) Has(option string) bool { return slices.Contains(e.Options, option) }

// Value returns an option's value, or "".
func (e Entry) Value(option string) string {
	for _, o := range slices.Backward(e.Options) {
		if value, ok := strings.CutPrefix(o, option+"="); ok {
			return value
		}
	}
	return ""
}

// ParseFstab returns the mounts, parents first, and then the swap. Like mount,
// it passes over a line that it cannot read.
func ParseFstab(text string) []Entry {
	var entries []Entry
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		f := strings.Fields(line)
		if len(f) < 3 || strings.HasPrefix(f[0], "#") || !path.IsAbs(f[1]) && f[2] != string(Swap) {
			continue
		}
		e := Entry{Source: Unescape(f[0]), Target: path.Clean(Unescape(f[1])), Type: f[2]}
		if len(f) > 3 {
			e.Options = strings.Split(Unescape(f[3]), ",")
		}
		entries = append(entries, e)
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return strings.Compare(a.Target, b.Target) })
	return entries
}

// escape matches fstab's octal escapes, and udev's hexadecimal ones.
var escape = lazyregexp.New(`\\([0-3][0-7]{2}|x[0-9a-f]{2})`)

// Unescape reads a field of fstab, or of the kernel's table of mounts.
func Unescape(s string) string {
	return escape.ReplaceAllStringFunc(s, func(code string) string {
		n, _ := strconv.ParseUint("0"+code[1:], 0, 8)
		return string([]byte{byte(n)})
	})
}

// tagFolders are the links that udev makes for each tag.
var tagFolders = strings.NewReplacer(
	"/dev/disk/by-uuid/", "UUID=", "/dev/disk/by-label/", "LABEL=",
	"/dev/disk/by-partuuid/", "PARTUUID=", "/dev/disk/by-partlabel/", "PARTLABEL=",
	"/dev/disk/by-id/dm-name-", "/dev/mapper/",
)

func (v Volume) answersTo(source string) bool {
	source = tagFolders.Replace(source)
	tag, value, _ := strings.Cut(source, "=")
	if value = strings.Trim(value, `"'`); value == "" {
		return slices.Contains(v.Names, path.Clean(source))
	}
	switch tag {
	case "UUID":
		return strings.EqualFold(value, v.UUID)
	case "PARTUUID":
		return strings.EqualFold(value, v.PartUUID)
	case "LABEL":
		return value == v.Label
	case "PARTLABEL":
		return value == v.PartLabel
	}
	return false
}

// ErrAbsent is returned for a source that names none of the volumes.
var ErrAbsent = errors.New("is on none of the VM's disks")

// Find returns the volume that fstab calls source. It never picks between two.
func Find(volumes []Volume, source string) (Volume, error) {
	found := slices.DeleteFunc(Filesystems(volumes), func(v Volume) bool { return !v.answersTo(source) })
	if len(found) == 0 {
		found = slices.DeleteFunc(slices.Clone(volumes), func(v Volume) bool { return !v.answersTo(source) })
	}
	switch len(found) {
	case 0:
		return Volume{}, fmt.Errorf("%s %w", source, ErrAbsent)
	case 1:
		return found[0], nil
	}
	return Volume{}, fmt.Errorf("%s could be %s or %s", source, found[0].Name(), found[1].Name())
}

// partitionLink matches a name that udev makes from a disk's model, serial
// number or address, none of which need have come along with the disk.
var partitionLink = lazyregexp.New(`^(/dev/disk/by-(?:id|path)/.+-part)(\d+)$`)

// NameAfter takes the guest's word that the partition at node is called source,
// and names that disk's other partitions to match.
func NameAfter(volumes []Volume, node, source string) {
	link, disk := partitionLink.FindStringSubmatch(source), strings.TrimRight(node, digits)
	if link == nil || node != disk+link[2] || !strings.HasPrefix(disk, "/dev/vd") {
		return
	}
	for i, v := range volumes {
		if strings.TrimRight(v.Node, digits) == disk {
			volumes[i].Names = append(volumes[i].Names, link[1]+v.Node[len(disk):])
		}
	}
}

const digits = "0123456789"

// Filesystems returns the mountable volumes. One stands for all the members
// of a btrfs.
func Filesystems(volumes []Volume) []Volume {
	var all []Volume
	for _, v := range volumes {
		if v.Mountable() && !slices.ContainsFunc(all, v.Joins) {
			all = append(all, v)
		}
	}
	return all
}

// Joins reports whether v and other are members of one btrfs.
func (v Volume) Joins(other Volume) bool { return v.Kind == Btrfs && v.Contents == other.Contents }

// A Need says how much a mount point matters to a package manager.
type Need int

// The needs.
const (
	// Unneeded holds the users' own data, and is left alone.
	Unneeded Need = iota
	// Optional lies among the system's files, as /var/lib/mysql does.
	Optional
	// Essential holds programs, the package database or the boot files.
	Essential
)

var (
	systemFolders    = []string{"/boot", "/efi", "/etc", "/lib", "/opt", "/root", "/usr", "/var"}
	essentialFolders = []string{
		"/boot", "/etc", "/opt", "/usr/lib/sysimage", "/usr/local/sbin", "/usr/share",
		"/var/lib/dpkg", "/var/lib/rpm", "/var/log",
	}
)

// Need says whether e has to be mounted under the root.
func (e Entry) Need() Need {
	switch {
	case e.Target == "/", e.Type == string(Swap):
		return Unneeded
	case slices.ContainsFunc(essentialFolders, func(dir string) bool { return within(dir, e.Target) }) && !e.dispensable():
		return Essential
	case slices.ContainsFunc(systemFolders, func(dir string) bool { return within(e.Target, dir) }):
		return Optional
	}
	return Unneeded
}

// dispensable reports whether the guest is expected to start without e. A
// hypervisor's shared folder has stayed behind with that hypervisor.
func (e Entry) dispensable() bool {
	return e.Has("nofail") || e.Has("noauto") || e.Has("nobootwait") || strings.Contains(e.Source, ".host:") ||
		slices.Contains([]string{"vmhgfs", "fuse.vmhgfs-fuse", "vboxsf", "prl_fs"}, e.Type)
}

// Binds reports whether e mounts a folder, and not a device.
func (e Entry) Binds() bool { return e.Has("bind") || e.Has("rbind") }

// Mounts returns the entries to mount under the root, in order. A bind mount
// comes after whatever holds its source, such as /data for /data/log.
func Mounts(fstab []Entry) []Entry {
	var order []Entry
	taken := make([]bool, len(fstab))
	var take func(i int)
	take = func(i int) {
		e := fstab[i]
		if taken[i] || e.Target == "/" {
			return
		}
		taken[i] = true
		for j, other := range fstab {
			switch {
			case other.Source == e.Source && other.Target == e.Target:
				taken[j] = true // The kernel refuses the same mount twice.
			case e.Target != other.Target && within(e.Target, other.Target), e.Binds() && within(e.Source, other.Target):
				take(j)
			}
		}
		order = append(order, e)
	}
	for i, e := range fstab {
		if e.Need() != Unneeded {
			take(i)
		}
	}
	return order
}

func within(name, dir string) bool { return strings.HasPrefix(name+"/", dir+"/") }
