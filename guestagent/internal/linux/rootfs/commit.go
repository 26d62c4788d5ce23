//go:build linux

package rootfs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/protocol/atomicfile"
)

// BackupDir mirrors the files as they were before their latest edit. A backup
// beside its file could be read as one more file of settings.
const BackupDir = "/var/lib/vmprep-boot-backup"

// Commit backs up and replaces each file that has a staged edit, and tells
// changed of each edit once it is durable. A file is replaced in one step.
func (t *Tree) Commit(changed func(phrase string)) error {
	staged := t.staged
	t.staged = nil
	for _, e := range staged {
		if err := t.commit(e); err != nil {
			return err
		}
		for _, summary := range e.summaries {
			changed(summary + " in " + e.path)
		}
	}
	return nil
}

func (t *Tree) commit(e edit) error {
	if now, err := t.readDisk(e.path); err != nil || !bytes.Equal(now, e.before) {
		return cmp.Or(err, fmt.Errorf("something else changed %s meanwhile", e.path))
	}
	target := t.Local(e.path)
	if t.Exists(e.path) {
		backup := t.Local(path.Join(BackupDir, e.path))
		if err := MakeDirs(filepath.Dir(backup), 0o700); err != nil {
			return err
		}
		if err := WriteLike(backup, target, bytes.NewReader(e.before)); err != nil {
			return err
		}
		return WriteLike(target, target, bytes.NewReader(e.after))
	}
	if err := MakeDirs(filepath.Dir(target), 0o755); err != nil {
		return err
	}
	if err := atomicfile.Write(target, e.after, 0o644); err != nil {
		return err
	}
	// SELinux takes what a service creates in /etc for that service's own state.
	_ = CopyLabel(target, filepath.Dir(target)) // The label that it has still lets it be read.
	return nil
}

// MakeDirs is [os.MkdirAll] that survives a power cut.
func MakeDirs(dir string, perm fs.FileMode) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(dir)
	if err := MakeDirs(parent, perm); err != nil {
		return err
	}
	if err := os.Mkdir(dir, perm); err != nil {
		return err
	}
	return atomicfile.SyncDir(parent)
}

// WriteLike replaces the file at target with one that has model's attributes.
func WriteLike(target, model string, contents io.Reader) error {
	info, err := os.Stat(model)
	if err != nil {
		return err
	}
	return atomicfile.WriteFunc(target, info.Mode().Perm(), func(w io.Writer) error {
		if _, err := io.Copy(w, contents); err != nil {
			return err
		}
		return CopyAttributes(w.(*os.File), model)
	})
}

// CopyAttributes gives f the owner, mode and SELinux label of model. It sets
// only what differs, because FAT, which /boot can be, refuses the attempt.
func CopyAttributes(f *os.File, model string) error {
	want, err := os.Stat(model)
	if err != nil {
		return err
	}
	have, err := f.Stat()
	if err != nil {
		return err
	}
	if w, h := want.Sys().(*syscall.Stat_t), have.Sys().(*syscall.Stat_t); w.Uid != h.Uid || w.Gid != h.Gid {
		if err := f.Chown(int(w.Uid), int(w.Gid)); err != nil {
			return err
		}
	}
	if want.Mode() != have.Mode() {
		if err := f.Chmod(want.Mode()); err != nil {
			return err
		}
	}
	if label := selinuxLabel(model); label != nil && !bytes.Equal(label, selinuxLabel(f.Name())) {
		return unix.Fsetxattr(int(f.Fd()), selinuxAttribute, label, 0)
	}
	return nil
}

// CopyLabel gives target the SELinux label of model, if that has one.
func CopyLabel(target, model string) error {
	if label := selinuxLabel(model); label != nil && !bytes.Equal(label, selinuxLabel(target)) {
		return unix.Lsetxattr(target, selinuxAttribute, label, 0)
	}
	return nil
}

const selinuxAttribute = "security.selinux"

func selinuxLabel(path string) []byte {
	label := make([]byte, 1024)
	n, err := unix.Getxattr(path, selinuxAttribute, label)
	if err != nil {
		return nil
	}
	return label[:n]
}
