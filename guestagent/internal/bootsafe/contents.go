//go:build linux

package bootsafe

import (
	"context"
	"fmt"
	"io"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/initramfs"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/lvmconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

var (
	// settingsFile matches the files in an image that can name a disk.
	settingsFile = lazyregexp.New(`^(conf/(initramfs\.conf|param\.conf|conf\.d/.+)|cryptroot/crypttab|` +
		`etc/(crypttab|fstab|cmdline|cmdline\.d/.+))$`)
	moduleFile = lazyregexp.New(`\.ko(\.\w+)?$`)
	// rootModule and rootProgram match what an image may need to reach the root.
	rootModule    = lazyregexp.New(`/(fs|drivers/(ata|ide|scsi|block|md|nvme|message|virtio|xen|hv))/`)
	storageDriver = lazyregexp.New(`/drivers/(ata|ide|scsi|block|nvme|message)/`)
	rootProgram   = lazyregexp.New(`^(init|s?bin/(lvm|mdadm|cryptsetup|multipath|zpool)|lib/systemd/systemd-cryptsetup)$`)
)

// contents is what matters of an initramfs.
type contents struct {
	// modules maps the name of each module that can be loaded to its file.
	modules  map[string]string
	programs []string
	builder  *builder
	// hostOnly means that the image says it was made for one machine's hardware.
	hostOnly bool
	// setting describes one that would not work on virtio, if there is any.
	setting string
}

// readImage reads the initramfs of a kernel, and looks for settings in it that
// would not work on virtio.
func (p *plan) readImage(ctx context.Context, name, version string) (contents, error) {
	files, err := listImage(ctx, p.sys, name)
	if err != nil {
		return contents{}, err
	}
	c := summarize(files, path.Join("lib/modules", version, "modules.dep"))
	if file := p.staleLVMSetting(func(name string) ([]byte, error) { return []byte(files[name[1:]]), nil }); file != "" {
		c.setting = fmt.Sprintf("its %s keeps LVM from virtio disks", file[1:])
	}
	return c, nil
}

func listImage(ctx context.Context, sys system, name string) (initramfs.Files, error) {
	f, err := sys.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	files, err := initramfs.Read(f,
		func(name string) bool {
			lvm := slices.Contains(lvmconf.Files, "/"+name) || strings.HasPrefix(name, "etc/lvm/devices/")
			return lvm || path.Base(name) == "modules.dep" || settingsFile.MatchString(name) || hazardIn("/"+name) != nil
		},
		func(in io.Reader, out io.Writer, argv ...string) error { return sys.run(ctx, in, out, argv...) })
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	return files, nil
}

func summarize(files initramfs.Files, index string) contents {
	c := contents{modules: map[string]string{}}
	// modprobe loads only what is both present and in the index.
	indexed := map[string]bool{}
	for line := range strings.Lines(files[index]) {
		file, _, _ := strings.Cut(line, ":")
		indexed[moduleName(file)] = true
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		switch {
		case strings.HasPrefix(name, path.Dir(index)+"/"):
			if moduleFile.MatchString(name) && indexed[moduleName(name)] {
				c.modules[moduleName(name)] = name
			}
		case rootProgram.MatchString(name):
			c.programs = append(c.programs, path.Base(name))
		case c.setting == "" && !strings.HasPrefix(name, "etc/lvm/"):
			find := hazardIn("/" + name)
			if find == nil {
				find = bootconf.Unstable
			}
			if found := find(awaitedDevice(name) + "\n" + files[name]); found != "" {
				c.setting = fmt.Sprintf("its %s has `%.120s`", name, oneLine(found))
			}
		}
	}
	for i, b := range builders {
		if slices.ContainsFunc(b.marks, files.Has) {
			c.builder = &builders[i]
		}
	}
	c.hostOnly = files.Has("lib/dracut/hostonly-files")
	return c
}

// awaitedDevice returns the device that dracut waits for because its image
// has a file of this name, or "".
func awaitedDevice(file string) string {
	name := path.Base(file)
	if hook, ok := strings.CutPrefix(name, "devexists-"); ok {
		return strings.ReplaceAll(strings.TrimSuffix(hook, ".sh"), `\x2f`, "/")
	}
	if unit, ok := strings.CutSuffix(name, ".device"); ok {
		return "/" + strings.NewReplacer("-", "/", `\x2d`, "-").Replace(unit)
	}
	return ""
}

// flaw says why c would not boot k on the wanted drivers, or is empty.
func (c contents) flaw(k kernel, wanted []protocol.Driver) string {
	for _, top := range k.loadable(wanted...) {
		for _, m := range append([]string{top}, k.needs[top]...) {
			if c.modules[m] == "" {
				return "it lacks " + m
			}
		}
	}
	return c.setting
}

func (c contents) moduleNames() []string { return slices.Sorted(maps.Keys(c.modules)) }

// storageDrivers returns the modules that drive disks and their controllers.
func (c contents) storageDrivers() []string {
	return slices.DeleteFunc(c.moduleNames(), func(m string) bool { return !storageDriver.MatchString(c.modules[m]) })
}

// loss says which of the needed modules, or which program, old had and c lacks.
// The builder's settings can have drifted since it made the image that works.
func (c contents) loss(old contents, needed []string) string {
	for _, m := range needed {
		if rootModule.MatchString(old.modules[m]) && c.modules[m] == "" {
			return "it lost " + m
		}
	}
	for _, p := range old.programs {
		if !slices.Contains(c.programs, p) {
			return "it lost " + p
		}
	}
	return ""
}
