//go:build linux

package packages

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A tarball is an install whose uninstaller has been found.
type tarball struct {
	catalogue.Tarball
	family, path string
}

func (s *System) tarballs(c catalogue.Catalogue) []tarball {
	tree := rootfs.At(s.root)
	var found []tarball
	for _, family := range c.Linux {
		for _, t := range family.Tarballs {
			for _, name := range uninstallers(tree, t) {
				// The last link stays, because a script may go by its own name.
				t := tarball{t, family.Name, filepath.Join(tree.Local(filepath.Dir(name)), filepath.Base(name))}
				if t.installed() && !slices.ContainsFunc(found, t.sameFile) {
					found = append(found, t)
				}
			}
		}
	}
	return found
}

// uninstallers looks in the folder that the installer recorded, and in the usual one.
func uninstallers(tree *rootfs.Tree, t catalogue.Tarball) []string {
	patterns := []string{t.Uninstaller}
	if t.Record.Folder != "" {
		text, _ := tree.Read(t.Record.Path) // Unread reports a failure.
		if dir := recordedFolder(t.Record, string(text)); filepath.IsAbs(dir) {
			literal := strings.NewReplacer("*", "[*]", "?", "[?]", "[", "[[]").Replace(dir)
			patterns = slices.Insert(patterns, 0, filepath.Join(literal, filepath.Base(t.Uninstaller)))
		}
	}
	return tree.Glob(patterns...)
}

func (t tarball) sameFile(other tarball) bool {
	a, errA := os.Stat(t.path)
	b, errB := os.Stat(other.path)
	return errA == nil && errB == nil && os.SameFile(a, b)
}

// stageCancellations withdraws the answers that would have an uninstaller do
// more than remove the tools, such as rebuild every initramfs.
func (s *System) stageCancellations(c catalogue.Catalogue) (*rootfs.Tree, error) {
	tree := rootfs.At(s.root)
	for _, t := range s.tarballs(c) {
		if len(t.Record.Cancel) == 0 {
			continue
		}
		err := tree.Edit(t.Record.Path, "cancelled the answers "+strings.Join(t.Record.Cancel, ", "), func(text []byte) ([]byte, error) {
			return []byte(cancelAnswers(t.Record, string(text))), nil
		})
		if err != nil {
			return nil, fault.New(agent.RemovalRefused, "prepare the uninstaller of %s: %w", t.Name, err).
				Then("let root change %s, or keep the family %q", t.Record.Path, t.family)
		}
	}
	return tree, nil
}

func (t tarball) listed() protocol.Package {
	return protocol.Package{Name: t.Name, Format: protocol.FormatFiles, Family: t.family}
}

func (t tarball) installed() bool {
	info, err := os.Stat(t.path)
	return err == nil && info.Mode().IsRegular()
}

// check refuses to give root to a program that another user could have written.
func (t tarball) check() error {
	for _, path := range []string{t.path, filepath.Dir(t.path)} {
		info, err := os.Stat(path)
		if err != nil {
			return err
		}
		owner := int(info.Sys().(*syscall.Stat_t).Uid)
		if owner != 0 && owner != os.Geteuid() || info.Mode().Perm()&0o002 != 0 {
			return fault.New(agent.RemovalRefused, "users other than root can change %s", path).
				Then("check the uninstaller of %s and make it root's alone, or keep the family %q", t.Name, t.family)
		}
	}
	return nil
}

func (t tarball) remove(ctx context.Context, job *agent.Job) error {
	if err := t.check(); err != nil {
		return err
	}
	job.Progress("running " + t.path)
	output, err := program.New(t.path, t.Args...).Run(ctx)
	// Vendors' scripts exit with whatever their last command did, so only the
	// result counts.
	if !t.installed() {
		return nil
	}
	if err == nil {
		err = errors.New("its uninstaller reported success, but it is still installed")
	}
	return removalFailed(t.Name, err, output)
}
