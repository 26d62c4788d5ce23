//go:build linux

package bootsafe

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A tree maps a guest's paths to contents, or to "-> target" for a link.
type tree map[string]string

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (files tree) write(t *testing.T, root string) {
	t.Helper()
	for name, data := range files {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o755))
		must(t, os.RemoveAll(path))
		if target, ok := strings.CutPrefix(data, "-> "); ok {
			must(t, os.Symlink(target, path))
		} else {
			must(t, os.WriteFile(path, []byte(data), 0o644))
		}
	}
}

func (files tree) cpio() string {
	var b []byte
	add := func(name, data string) {
		b = fmt.Appendf(b, "070701%048x%08x%032x%08x%08x%s\x00", 0, len(data), 0, len(name)+1, 0, name)
		b = append(append(b, make([]byte, -len(b)&3)...), data...)
		b = append(b, make([]byte, -len(b)&3)...)
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		add(name, files[name])
	}
	add("TRAILER!!!", "")
	return string(b)
}

const modulesDep = `kernel/drivers/ata/ata_piix.ko.xz:
kernel/drivers/scsi/sd_mod.ko.xz:
kernel/drivers/virtio/virtio_ring.ko.xz:
kernel/drivers/virtio/virtio_pci.ko.xz: kernel/drivers/virtio/virtio_ring.ko.xz
kernel/drivers/block/virtio_blk.ko.xz: kernel/drivers/virtio/virtio_ring.ko.xz
kernel/drivers/scsi/virtio_scsi.ko.xz: kernel/drivers/virtio/virtio_ring.ko.xz
kernel/drivers/net/virtio_net.ko.xz: kernel/drivers/virtio/virtio_ring.ko.xz
`

var (
	oldModules = []string{"ata_piix", "sd_mod"}
	allModules = []string{"ata_piix", "sd_mod", "virtio_ring", "virtio_pci", "virtio_blk", "virtio_scsi", "virtio_net"}
)

// imageOf returns the files of an initramfs-tools image.
func imageOf(version string, modules []string) tree {
	dir := "usr/lib/modules/" + version + "/"
	files := tree{"init": "", "conf/initramfs.conf": "", dir + "modules.dep": modulesDep}
	for line := range strings.Lines(modulesDep) {
		if file, _, _ := strings.Cut(line, ":"); slices.Contains(modules, moduleName(file)) {
			files[dir+file] = ""
		}
	}
	return files
}

const grubMenu = `menuentry two {
	linux /boot/vmlinuz-2 root=/dev/sda1
	initrd /boot/initrd.img-2
}
menuentry one {
	linux /boot/vmlinuz-1 root=/dev/sda1
	initrd /initrd.img.old
}
`

// A fakeGuest is a stopped Debian guest with two kernels, of which only 1 has
// virtio in its image. Its builder can be made to misbehave; the VM tests run
// the real ones.
type fakeGuest struct {
	Guest
	t        *testing.T
	free     int64
	build    func(version string) (image string, err error)
	built    []string
	changes  []string
	warnings []string
}

func newGuest(t *testing.T) *fakeGuest {
	g := &fakeGuest{t: t, free: 1 << 30}
	g.Guest = Guest{
		Root: t.TempDir(),
		Facts: Facts{
			Disks:   bootconf.Disks{{Names: []string{"/dev/sda1"}, UUID: "r-1"}},
			NICs:    []NIC{{Name: "ens3", MAC: "52:54:00:00:00:01", Driver: "e1000"}},
			Cmdline: "BOOT_IMAGE=/boot/vmlinuz-2 root=/dev/sda1",
			Modules: oldModules,
		},
		Progress: func(string) {},
		Changed:  func(phrase string) { g.changes = append(g.changes, phrase) },
		Warn:     func(w *fault.Error) { g.warnings = append(g.warnings, w.Explain()) },
		Removed:  catalogue.Default(),
	}
	g.build = func(version string) (string, error) { return imageOf(version, allModules).cpio(), nil }
	g.put(tree{
		"/lib":                           "-> /usr/lib",
		"/initrd.img.old":                "-> /boot/initrd.img-1",
		"/boot/vmlinuz-1":                "",
		"/boot/vmlinuz-2":                "",
		"/boot/initrd.img-1":             imageOf("1", allModules).cpio(),
		"/boot/initrd.img-2":             imageOf("2", oldModules).cpio(),
		"/boot/grub/grub.cfg":            grubMenu,
		"/usr/lib/modules/1/modules.dep": modulesDep,
		"/usr/lib/modules/2/modules.dep": modulesDep,
		"/usr/lib/systemd/systemd-udevd": "",
		"/usr/sbin/mkinitramfs":          "",
		"/etc/initramfs-tools/modules":   "ata_piix\n",
		"/etc/fstab":                     "/dev/sda1 / ext4 defaults 0 1\n",
	})
	return g
}

func (g *fakeGuest) put(files tree) { files.write(g.t, g.Root) }

func (g *fakeGuest) remove(name string) { must(g.t, os.Remove(filepath.Join(g.Root, name))) }

func (g *fakeGuest) files() tree {
	files := tree{}
	must(g.t, filepath.WalkDir(g.Root, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		files[strings.TrimPrefix(path, g.Root)] = string(data)
		return err
	}))
	return files
}

// run readies the guest for platform 3, and stay for the platform that it is on.
func (g *fakeGuest) run() protocol.BootProof { return g.prepare(g.t.Context(), g.system()) }
func (g *fakeGuest) stay()                   { g.mend(g.t.Context(), g.system()) }

func (g *fakeGuest) system() system {
	sys := newSystem(g.Root)
	sys.free = func(string) (int64, error) { return g.free, nil }
	sys.run = func(_ context.Context, _ io.Reader, _ io.Writer, argv ...string) error {
		g.built = append(g.built, strings.Join(argv, " "))
		image, err := g.build(argv[3])
		must(g.t, os.WriteFile(sys.Local(argv[2]), []byte(image), 0o600))
		return err
	}
	return sys
}

func (g *fakeGuest) wantReady() {
	g.t.Helper()
	if proof := g.run(); !slices.Equal(proof.Ready, allDrivers) || proof.Reason != "" {
		g.t.Fatalf("got %+v, want every driver", proof)
	}
}
