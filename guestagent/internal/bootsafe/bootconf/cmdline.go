package bootconf

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

var (
	// deviceArg matches the kernel arguments that take a tag such as UUID=x,
	// and the initramfs-tools settings of the same names.
	deviceArg = lazyregexp.New(`(?i)((?:^|[\s"'=])(?:root|resume|mount\.usr)=["']?)(/dev/[^\s"',;]+)`)
	// rawArg matches the kernel's other ways to name a disk by its bus: by
	// device number, and without /dev.
	rawArg = lazyregexp.New(`(?:^|[\s"'=])((?:root|resume)=(?:\d+:\d+|(?:0x)?[0-9a-f]{3,}|(?:[shv]|xv)d[a-z]+\d*))(?:$|[\s"'])`)
	// noUUID makes the next grub-mkconfig put bus names back.
	noUUID = lazyregexp.New(`^(\s*(?:export\s+)?GRUB_DISABLE_(?:LINUX_)?UUID=["']?)true\b`)
)

// BusArgs returns the arguments of a kernel command line that depend on a bus.
func BusArgs(cmdline string) []string {
	var found []string
	for arg := range strings.FieldsSeq(cmdline) {
		// The bootloader adds BOOT_IMAGE, and nothing opens it.
		if (Unstable(arg) != "" || rawArg.MatchString(arg)) && !strings.HasPrefix(arg, "BOOT_IMAGE=") {
			found = append(found, arg)
		}
	}
	return found
}

// editArgs rewrites a line that holds kernel arguments.
func editArgs(line string, storage Storage) (string, error) {
	if storage.Keeps != nil && !strings.Contains(line, "/dev/") {
		return line, nil // Most lines, and the patterns are slow under emulation.
	}
	code, comment := cutComment(line)
	var failed error
	code = deviceArg.ReplaceAllStringFunc(code, func(arg string) string {
		m := deviceArg.FindStringSubmatch(arg)
		if !storage.unstable(m[2]) {
			return arg
		}
		name, err := storage.tagFor(m[1], m[2])
		failed = cmp.Or(failed, err)
		return m[1] + name
	})
	if m := rawArg.FindStringSubmatch(code); m != nil && storage.Keeps == nil {
		failed = cmp.Or(failed, fmt.Errorf("%s names a disk by its place on a bus", m[1]))
	}
	return code + comment, cmp.Or(failed, storage.leftover(code))
}

// Settings edits a file of shell variables or of kernel arguments, such as
// /etc/default/grub, /etc/kernel/cmdline or initramfs-tools' resume file.
func Settings(data []byte, storage Storage) ([]byte, error) {
	return editLines(data, func(line string) (string, error) {
		if storage.Keeps == nil {
			line = noUUID.ReplaceAllString(line, "${1}false")
		}
		return editArgs(line, storage)
	})
}

// GrubEnv edits GRUB's environment block, where some systems keep the kernel's
// arguments. GRUB writes a padded block in place, so its length must not change.
func GrubEnv(data []byte, storage Storage) ([]byte, error) {
	edited, err := editLines(bytes.TrimRight(data, "#"), func(line string) (string, error) {
		if !argsVariable.MatchString(line) {
			return line, nil
		}
		return editArgs(line, storage)
	})
	if err != nil || !bytes.HasSuffix(data, []byte("#")) {
		return edited, err
	}
	if len(edited) > len(data) {
		return nil, errors.New("it has no room for a UUID")
	}
	return append(edited, bytes.Repeat([]byte("#"), len(data)-len(edited))...), nil
}
