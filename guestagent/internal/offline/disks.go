//go:build linux

package offline

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/offline/lvm"
	"github.com/vmprep/vmprep/guestagent/internal/offline/volume"
	"github.com/vmprep/vmprep/protocol"
)

// storage is all that is on the guest's disks.
type storage struct {
	volumes []volume.Volume
	// closed says, for each volume that could not be looked into, why not.
	closed []string
}

func value(file string) string {
	data, _ := os.ReadFile(file)
	return strings.TrimSpace(string(data))
}

// diskWith returns the folder in /sys of the disk with a serial number.
func diskWith(serial string) (string, error) {
	dirs, _ := filepath.Glob("/sys/block/vd*")
	for _, dir := range dirs {
		if value(dir+"/serial") == serial {
			return dir, nil
		}
	}
	return "", fmt.Errorf("the scratch VM has no disk %s", serial)
}

func nodeOf(sysDir string) string { return "/dev/" + filepath.Base(sysDir) }

func survey(disks []protocol.ScratchDisk) (storage, error) {
	var s storage
	for _, disk := range disks {
		if err := s.addDisk(disk); err != nil {
			return s, err
		}
	}
	if err := s.addLogicalVolumes(); err != nil {
		return s, err
	}
	return s, aliasNumbers("/sys/dev/block", "/dev/block")
}

// addDisk adds a disk's partitions, or else the whole of it.
func (s *storage) addDisk(disk protocol.ScratchDisk) error {
	dir, err := diskWith(disk.Serial)
	if err != nil {
		return err
	}
	names := func(number string) (all []string) {
		for _, name := range disk.Names {
			all = append(all, "/dev/"+name+number)
		}
		return all
	}
	partitions, _ := filepath.Glob(dir + "/vd*")
	if len(partitions) == 0 {
		return s.add(volume.Volume{Node: nodeOf(dir), Names: names("")})
	}
	whole, err := os.Open(nodeOf(dir))
	if err != nil {
		return err
	}
	defer whole.Close()
	sectorSize, _ := strconv.ParseInt(value(dir+"/queue/logical_block_size"), 10, 64)
	for _, part := range partitions {
		number, _ := strconv.Atoi(value(part + "/partition"))
		v := volume.Volume{Node: nodeOf(part), Names: names(strconv.Itoa(number)), PartUUID: volume.PartUUID(whole, sectorSize, number)}
		_, label, _ := strings.Cut(value(part+"/uevent"), "PARTNAME=")
		v.PartLabel, _, _ = strings.Cut(label, "\n")
		if err := s.add(v); err != nil {
			return err
		}
	}
	return nil
}

func identify(path string) (volume.Contents, error) {
	f, err := os.Open(path)
	if err != nil {
		return volume.Contents{}, err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	return volume.Identify(f, size), err
}

func (s *storage) add(v volume.Volume) (err error) {
	if v.Contents, err = identify(v.Node); err != nil {
		return err
	}
	if v.Kind == volume.RAID {
		s.close(v.Name(), "it is part of a software RAID")
	}
	s.volumes = append(s.volumes, v)
	if v.UUID != "" {
		alias(v.Node, "/dev/disk/by-uuid/"+v.UUID)
	}
	return nil
}

func (s *storage) close(name, why string) { s.closed = append(s.closed, name+": "+why) }

// alias makes a link as udev would, for the guest's own programs.
func alias(node, name string) {
	_ = os.MkdirAll(filepath.Dir(name), 0o755)
	_ = os.Symlink(node, name)
}

// aliasNumbers links each block device's number to its node, as udev would.
// Host-only dracut finds what lies under the root by those links, and without
// them leaves out LVM.
func aliasNumbers(sysDir, dir string) error {
	devices, err := os.ReadDir(sysDir)
	for _, device := range devices {
		if target, err := os.Readlink(filepath.Join(sysDir, device.Name())); err == nil {
			alias(nodeOf(target), filepath.Join(dir, device.Name()))
		}
	}
	return err
}

func (s *storage) addLogicalVolumes() error {
	var members []lvm.Member
	for _, v := range s.ofKind(volume.LVM) {
		m, err := readMember(v.Node)
		if err != nil {
			s.close(v.Name(), err.Error())
			continue
		}
		members = append(members, m)
	}
	for _, lv := range lvm.Volumes(members) {
		v := volume.Volume{Names: []string{
			"/dev/" + lv.Group + "/" + lv.Name, "/dev/mapper/" + lv.MapperName(), "/dev/disk/by-id/dm-uuid-" + lv.UUID,
		}}
		err := lv.Problem
		if err == nil {
			err = load(protocol.FeatureLVM)
		}
		if err == nil {
			v.Node, err = lv.Map()
		}
		if err != nil {
			s.close(v.Name(), err.Error())
			continue
		}
		for _, name := range v.Names {
			alias(v.Node, name)
		}
		if err := s.add(v); err != nil {
			return err
		}
	}
	return nil
}

func readMember(node string) (lvm.Member, error) {
	f, err := os.Open(node)
	if err != nil {
		return lvm.Member{}, err
	}
	defer f.Close()
	return lvm.ReadMember(node, f)
}

func (s storage) ofKind(kinds ...volume.Kind) []volume.Volume {
	return slices.DeleteFunc(slices.Clone(s.volumes), func(v volume.Volume) bool { return !slices.Contains(kinds, v.Kind) })
}

// mountOf returns how to mount v, whose driver must have been loaded.
func (s storage) mountOf(v volume.Volume, target string, options ...string) mount {
	for _, member := range s.volumes {
		if member.Joins(v) {
			options = append(options, "device="+member.Node)
		}
	}
	// Programs that look at the mount table know a logical volume by this name.
	source := v.Node
	if i := slices.IndexFunc(v.Names, func(name string) bool { return strings.HasPrefix(name, "/dev/mapper/") }); i >= 0 {
		source = v.Names[i]
	}
	return mount{source, target, string(v.Kind), strings.Join(options, ",")}
}

// bootFacts describes the disks as the guest sees them on its own hardware.
func (s storage) bootFacts() bootconf.Disks {
	var disks bootconf.Disks
	for _, v := range s.volumes {
		disks = append(disks, bootconf.Disk{Names: v.Names, Type: string(v.Kind), UUID: v.UUID, PartUUID: v.PartUUID})
	}
	return disks
}
