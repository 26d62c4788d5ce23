//go:build linux

package bootsafe

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol/fault"
)

// savedImages holds the initramfs images while an uninstaller is at work. They
// are copies, because an uninstaller may write over an image in place.
const savedImages = rootfs.BackupDir + "/before-removal"

// SaveImages copies each kernel's initramfs, for [Guest.CheckImages]. A copy that
// an interrupted run left stays, since it is the older.
func (g Guest) SaveImages(ctx context.Context) error {
	p := g.withKernels(ctx, newSystem(g.Root))
	for _, k := range p.kernels {
		saved := path.Join(savedImages, k.version)
		if k.image == "" || p.sys.Exists(path.Join(saved, path.Base(k.image))) {
			continue
		}
		if err := rootfs.MakeDirs(p.sys.Local(saved), 0o700); err != nil {
			return stage.Unwritable(err)
		}
		if err := copyImage(filepath.Join(p.sys.Local(saved), path.Base(k.image)), p.sys.Local(k.image)); err != nil {
			return stage.Unwritable(err)
		}
	}
	return nil
}

func (g Guest) withKernels(ctx context.Context, sys system) *plan {
	p := &plan{Guest: g, sys: sys}
	// Whatever these find wrong, the guest boots as it is.
	_, _ = p.readMenus(ctx), p.findKernels(ctx)
	return p
}

func copyImage(to, from string) error {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return rootfs.WriteLike(to, from, f)
}

// CheckImages puts back each saved initramfs whose successor is missing, damaged,
// or has lost something by which the guest may reach its root. Vendors'
// uninstallers rebuild every image, with their own ideas of what belongs in one.
func (g Guest) CheckImages(ctx context.Context) error {
	p := &plan{Guest: g, sys: newSystem(g.Root)}
	for _, saved := range p.sys.Glob(savedImages + "/*/*") {
		version, image := path.Base(path.Dir(saved)), path.Join("/boot", path.Base(saved))
		harm := p.harmTo(ctx, image, saved, version)
		if harm == "" || !p.sys.Exists("/lib/modules/"+version) {
			continue
		}
		if err := copyImage(p.sys.Local(image), p.sys.Local(saved)); err != nil {
			return fault.New(notWritten, "the removal harmed %s (%s), and the old one cannot be put back: %w", image, harm, err).
				Then("do not restart the guest; make room in /boot, and start again")
		}
		if err := recordSum(p.sys, kernel{version: version, image: image}); err != nil {
			return stage.Unwritable(err)
		}
		g.Changed(fmt.Sprintf("put %s back after the removal, because %s", image, harm))
	}
	return os.RemoveAll(p.sys.Local(savedImages))
}

// harmTo says how image is worse than its saved copy, or is empty.
func (p *plan) harmTo(ctx context.Context, image, saved, version string) string {
	if !p.sys.Exists(image) {
		return "it was deleted"
	}
	if sum := sumOf(p.sys, image); sum != nil && bytes.Equal(sum, sumOf(p.sys, saved)) {
		return ""
	}
	old, err := p.readImage(ctx, saved, version)
	if err != nil {
		return "it cannot be compared with the old one"
	}
	now, err := p.readImage(ctx, image, version)
	if err != nil {
		return "the new one cannot be read"
	}
	needed := slices.DeleteFunc(old.moduleNames(), func(m string) bool { return !rootModule.MatchString(old.modules[m]) })
	return now.loss(old, needed)
}
