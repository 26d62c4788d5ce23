package bootconf

import (
	"errors"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

var word = lazyregexp.New(`\S+`)

// Fstab edits /etc/fstab.
func Fstab(data []byte, storage Storage) ([]byte, error) {
	return editTable(data, storage, 0, func(Disk, []string) bool { return true })
}

// Crypttab edits /etc/crypttab.
func Crypttab(data []byte, storage Storage) ([]byte, error) {
	// Only a LUKS header has a UUID that lasts. A swap or tmp volume is
	// overwritten at each boot, whatever is on it today.
	return editTable(data, storage, 1, func(d Disk, options []string) bool {
		return d.Type == "crypto_LUKS" && !hasAny(options, "swap", "tmp", "plain")
	})
}

// editTable rewrites the device in one column of a table whose fourth column
// is options.
func editTable(data []byte, storage Storage, column int, lasts func(d Disk, options []string) bool) ([]byte, error) {
	return editLines(data, func(line string) (string, error) {
		code, _ := cutComment(line)
		fields := word.FindAllStringIndex(code, -1)
		if len(fields) <= column {
			return line, storage.leftover(line)
		}
		from, to := fields[column][0], fields[column][1]
		if !storage.unstable(line[from:to]) {
			return line, storage.leftover(line)
		}
		var options []string
		if len(fields) > 3 {
			options = strings.Split(line[fields[3][0]:fields[3][1]], ",")
		}
		name, err := storage.Disks.stableName(line[from:to], func(d Disk) bool { return lasts(d, options) })
		if errors.Is(err, errAbsent) && hasAny(options, "noauto", "nofail", "_netdev") && !hasAny(options, "swap", "tmp") {
			return line, nil // A CD, a removable disk or one on a SAN, which the move does not touch.
		}
		if err != nil {
			return "", err
		}
		line = line[:from] + name + line[to:]
		return line, storage.leftover(line)
	})
}

func hasAny(options []string, names ...string) bool {
	return slices.ContainsFunc(options, func(option string) bool {
		name, _, _ := strings.Cut(option, "=")
		return slices.Contains(names, name)
	})
}
