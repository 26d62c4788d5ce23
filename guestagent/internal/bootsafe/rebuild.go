//go:build linux

package bootsafe

import (
	"cmp"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	// oldSuffix marks the image that was replaced. It stays in /boot, so that
	// someone at the bootloader's prompt can start from it.
	oldSuffix = ".vmprep-old"
	// newName is hidden from the programs that build menus from /boot.
	newName = ".vmprep-new"

	buildLimit = 30 * time.Minute
)

// planRebuilds finds the images that would not boot as they are, and stages
// their builders' settings.
func (p *plan) planRebuilds(ctx context.Context) error {
	for _, k := range p.kernels {
		if k.image != "" {
			p.block(p.planRebuild(ctx, k))
		}
	}
	for i, b := range builders {
		var modules []string
		for _, k := range p.rebuilds {
			if k.contents.builder == &builders[i] {
				modules = slices.Concat(modules, k.loadable(p.ready...), k.keep)
			}
		}
		slices.Sort(modules)
		modules = slices.Compact(modules)
		for _, s := range b.settings {
			p.block(p.sys.Edit(s.file, "added virtio drivers", func(data []byte) ([]byte, error) { return s.add(data, modules), nil }))
		}
	}
	return nil
}

func (p *plan) planRebuild(ctx context.Context, k kernel) (err error) {
	if k.contents, err = p.readImage(ctx, k.image, k.version); err != nil {
		return err
	}
	flaw := k.contents.flaw(k, p.ready)
	if flaw == "" {
		return nil
	}
	if b := k.contents.builder; b == nil || p.sys.lookPath(b.command[0]) == "" {
		return fault.New(notRebuilt, "%s must be rebuilt, because %s, and is not from an installed initramfs-tools, dracut or mkinitfs", k.image, flaw).
			Then("rebuild it yourself, and run the prep again")
	}
	if k.contents.hostOnly || k.contents.builder.hostOnly(p.sys) {
		k.keep = slices.DeleteFunc(k.contents.storageDrivers(), func(m string) bool { return !k.has(m) })
	}
	p.rebuilds = append(p.rebuilds, k)
	return p.sys.CheckReplaceable(k.image)
}

// checkSpace makes sure that /boot can hold each new image beside its old one.
func (p *plan) checkSpace(context.Context) error {
	sys, rebuilds := p.sys, p.rebuilds
	if len(rebuilds) == 0 {
		return nil
	}
	free, err := sys.free("/boot")
	if err != nil {
		return err
	}
	if left, err := os.Stat(sys.Local(path.Join("/boot", newName))); err == nil {
		free += left.Size() // From a run that was cut off, and about to go.
	}
	var needed int64
	for _, k := range rebuilds {
		info, err := os.Stat(sys.Local(k.image))
		if err != nil {
			return err
		}
		const growth = 4 << 20
		needed += info.Size() + info.Size()/10 + growth
	}
	if free < needed {
		return fault.New(noSpace, "new initramfs images need %d MiB in /boot, and it has %d MiB free", needed>>20+1, free>>20).
			Then("remove kernels that you no longer use, and run the prep again")
	}
	return nil
}

// rebuild builds k's image under another name, and puts it in place only once
// it has been read back and found good.
func (p *plan) rebuild(ctx context.Context, k kernel) error {
	sys := p.sys
	fresh := path.Join(path.Dir(sys.Resolve(k.image)), newName)
	defer os.Remove(sys.Local(fresh))
	if err := p.build(ctx, k, fresh); err != nil {
		return fault.New(notRebuilt, "rebuild %s: %w", k.image, err).
			Then("the old image is still in use; correct the settings of %s, and run the prep again", k.contents.builder.command[0])
	}
	if err := cmp.Or(install(sys.Local(fresh), sys.Local(k.image)), recordSum(sys, k)); err != nil {
		return fault.New(notWritten, "replace %s: %w", k.image, err).Then("make room in /boot, and run the prep again")
	}
	return nil
}

func (p *plan) build(ctx context.Context, k kernel, fresh string) error {
	sys := p.sys
	ctx, cancel := context.WithTimeout(ctx, buildLimit)
	defer cancel()
	// The builder of a run that was killed may still be writing to a leftover.
	if err := os.Remove(sys.Local(fresh)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	// An image can hold keys, so it is private from the start.
	if err := os.WriteFile(sys.Local(fresh), nil, 0o600); err != nil {
		return err
	}
	if err := runBuilder(ctx, sys, k, fresh); err != nil {
		return err
	}
	c, err := p.readImage(ctx, fresh, k.version)
	if err != nil {
		return err
	}
	needed := slices.Concat(p.Facts.Modules, k.keep)
	if !p.Facts.running() {
		// Nothing says which controller a stopped guest may go back to.
		needed = append(needed, slices.DeleteFunc(k.contents.storageDrivers(), func(m string) bool { return !k.has(m) })...)
	}
	if flaw := cmp.Or(c.flaw(k, p.ready), c.loss(k.contents, needed)); flaw != "" {
		return fmt.Errorf("the new image was discarded, because %s", flaw)
	}
	return nil
}

// runBuilder writes k's new image to fresh. Debian's SELinux policy keeps depmod
// out of an ordinary temporary folder, so a builder that fails under SELinux
// gets a second try in one that is labelled as the kernel's modules are.
func runBuilder(ctx context.Context, sys system, k kernel, fresh string) error {
	argv := slices.Concat(k.contents.builder.command, []string{fresh, k.version})
	failure := sys.run(ctx, nil, nil, argv...)
	if failure == nil || sys.Value("/sys/fs/selinux/enforce") != "1" {
		return failure
	}
	const parent = "/var/tmp"
	dir, err := os.MkdirTemp(sys.Local(parent), "vmprep-build-")
	if err != nil {
		return failure
	}
	defer os.RemoveAll(dir)
	if rootfs.CopyLabel(dir, sys.Local(path.Join("/lib/modules", k.version))) != nil ||
		sys.run(ctx, nil, nil, slices.Concat([]string{"env", "TMPDIR=" + path.Join(parent, filepath.Base(dir))}, argv)...) != nil {
		return failure
	}
	return nil
}

// install renames fresh to image. At no moment is image missing or partial.
func install(fresh, image string) error {
	f, err := os.Open(fresh)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := cmp.Or(rootfs.CopyAttributes(f, image), f.Sync()); err != nil {
		return err
	}
	if err := keepOld(image); err != nil {
		return err
	}
	if err := os.Rename(fresh, image); err != nil {
		return err
	}
	return atomicfile.SyncDir(filepath.Dir(image))
}

func keepOld(image string) error {
	old := image + oldSuffix
	if err := os.Remove(old); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if os.Link(image, old) == nil {
		return atomicfile.SyncDir(filepath.Dir(image))
	}
	f, err := os.Open(image) // FAT has no links.
	if err != nil {
		return err
	}
	defer f.Close()
	return rootfs.WriteLike(old, image, f)
}

// recordSum updates the sum by which older releases of update-initramfs know
// their own images. They would refuse to update this one again.
func recordSum(sys system, k kernel) error {
	record := path.Join("/var/lib/initramfs-tools", k.version)
	if !sys.Exists(record) {
		return nil
	}
	sum := sumOf(sys, k.image)
	if sum == nil {
		return fmt.Errorf("%s cannot be read back", k.image)
	}
	return atomicfile.Write(sys.Local(record), fmt.Appendf(nil, "%x  %s\n", sum, k.image), 0o644)
}

// sumOf returns a file's SHA-1 sum, or nil if it cannot be read.
func sumOf(sys system, name string) []byte {
	f, err := sys.Open(name)
	if err != nil {
		return nil
	}
	defer f.Close()
	sum := sha1.New()
	if _, err := io.Copy(sum, f); err != nil {
		return nil
	}
	return sum.Sum(nil)
}
