package bootconf

import (
	"path"
	"slices"
	"strings"
)

// A mount is a line of fstab.
type mount struct {
	source, target, kind string
	options              []string
	// end is where the options end in the line, or the type if it has none.
	end int
}

func parseMount(line string) (m mount, ok bool) {
	code, _ := cutComment(line)
	fields := word.FindAllStringIndex(code, -1)
	if len(fields) < 3 {
		return m, false
	}
	field := func(i int) string {
		m.end = fields[i][1]
		return code[fields[i][0]:m.end]
	}
	m.source, m.target, m.kind = field(0), field(1), field(2)
	if len(fields) > 3 {
		m.options = strings.Split(field(3), ",")
	}
	return m, true
}

func mounts(fstab []byte) []mount {
	var all []mount
	for line := range strings.Lines(strings.TrimPrefix(string(fstab), byteOrderMark)) {
		if m, ok := parseMount(line); ok {
			all = append(all, m)
		}
	}
	return all
}

// driver returns the filesystem's type, or for FUSE the program that serves it.
func (m mount) driver() string {
	if m.kind == "fuse" {
		program, _, _ := strings.Cut(m.source, "#")
		return path.Base(program)
	}
	return path.Base(strings.TrimPrefix(m.kind, "fuse."))
}

// NoFail adds the option nofail to fstab's mounts of the given types, and to the
// bind mounts from them, so that a boot goes on without them. It returns the
// mount points of all those that the boot would try.
func NoFail(fstab []byte, types []string) (edited []byte, targets []string, err error) {
	var gone []string
	for _, m := range mounts(fstab) {
		if slices.Contains(types, m.driver()) {
			gone = append(gone, path.Clean(m.target))
		}
	}
	if len(gone) == 0 {
		return fstab, nil, nil
	}
	edited, err = editLines(fstab, func(line string) (string, error) {
		m, ok := parseMount(line)
		bound := hasAny(m.options, "bind", "rbind") &&
			slices.ContainsFunc(gone, func(dir string) bool { return strings.HasPrefix(path.Clean(m.source)+"/", dir+"/") })
		if !ok || !bound && !slices.Contains(types, m.driver()) || hasAny(m.options, "noauto") {
			return line, nil
		}
		switch targets = append(targets, m.target); {
		case hasAny(m.options, "nofail"):
			return line, nil
		case m.options == nil:
			return line[:m.end] + " nofail" + line[m.end:], nil
		}
		return line[:m.end] + ",nofail" + line[m.end:], nil
	})
	return edited, targets, err
}

// OnlySwap returns the UUID of the one swap device in fstab. It is empty if there
// are none or several, or if that cannot be told.
func OnlySwap(fstab []byte, disks Disks) string {
	swaps := slices.DeleteFunc(mounts(fstab), func(m mount) bool {
		file := strings.HasPrefix(m.source, "/") && !strings.HasPrefix(m.source, "/dev/")
		return m.kind != "swap" || file || strings.HasPrefix(m.source, "/dev/zram")
	})
	if len(swaps) != 1 {
		return ""
	}
	source := swaps[0].source
	for _, prefix := range []string{"UUID=", "/dev/disk/by-uuid/"} {
		if uuid, ok := strings.CutPrefix(source, prefix); ok {
			return strings.Trim(uuid, `"`)
		}
	}
	found := slices.DeleteFunc(slices.Clone(disks), func(d Disk) bool {
		return d.Type != "swap" || strings.HasPrefix(source, "/dev/") && !strings.Contains(source, "/by-label/") && !slices.Contains(d.Names, source)
	})
	if len(found) != 1 {
		return ""
	}
	return found[0].UUID
}

// LinkFor returns a path in /dev/disk for the device that fstab mounts at target,
// if fstab names it by a UUID.
func LinkFor(fstab []byte, target string) string {
	link := strings.NewReplacer("PARTUUID=", "/dev/disk/by-partuuid/", "UUID=", "/dev/disk/by-uuid/", `"`, "")
	for _, m := range mounts(fstab) {
		if name := link.Replace(m.source); path.Clean(m.target) == target && strings.Contains(name, "uuid/") {
			return name
		}
	}
	return ""
}

// Skipped returns the mount points that a boot does without if it cannot find
// their disks, and whose lines [Fstab] leaves for want of those disks.
func Skipped(fstab []byte, storage Storage) []string {
	var targets []string
	for _, m := range mounts(fstab) {
		_, present := storage.Disks.Find(m.source)
		removable := hasAny(m.options, "noauto", "_netdev") || strings.Contains(m.kind, "iso9660") || strings.Contains(m.source, "usb")
		if storage.unstable(m.source) && !present && hasAny(m.options, "nofail") && !removable {
			targets = append(targets, m.target)
		}
	}
	return targets
}
