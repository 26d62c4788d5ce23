//go:build linux

package changes

import (
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
)

// A filesystem is one superblock, which subvolumes and bind mounts share.
type filesystem struct {
	device      string // As major:minor.
	kind        volume.Kind
	source      string
	mountPoints []string // In the order of mounting.
}

// parseMountinfo returns the filesystems to watch, and the mount points of all.
// It leaves out FAT, whose files have no labels, and whatever is not on a disk.
func parseMountinfo(table string) (all []filesystem, mountPoints []string) {
	for line := range strings.Lines(table) {
		left, right, _ := strings.Cut(line, " - ")
		mount, super := strings.Fields(left), strings.Fields(right)
		if len(mount) < 5 || len(super) < 2 {
			continue
		}
		mountPoint := volume.Unescape(mount[4])
		mountPoints = append(mountPoints, mountPoint)
		if !slices.Contains([]volume.Kind{volume.Ext4, volume.XFS, volume.Btrfs}, volume.Kind(super[0])) {
			continue
		}
		i := slices.IndexFunc(all, func(f filesystem) bool { return f.device == mount[2] })
		if i < 0 {
			i, all = len(all), append(all, filesystem{device: mount[2], kind: volume.Kind(super[0]), source: volume.Unescape(super[1])})
		}
		all[i].mountPoints = append(all[i].mountPoints, mountPoint)
	}
	return all, mountPoints
}
