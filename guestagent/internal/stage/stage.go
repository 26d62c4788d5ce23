// Package stage copies files off the disc and checks them, so that nothing is
// used that the manifest does not vouch for, and nothing needs the disc later.
package stage

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
)

// NoRoom is the code for a guest that cannot store what it needs.
const NoRoom fault.Code = "GUEST_DISK_UNWRITABLE"

var errMismatch = errors.New("it does not match the manifest")

// Manifest reads a disc's manifest and its digest. A manifest that is there
// but cannot be used still has a digest.
func Manifest(disc fs.FS) (protocol.Manifest, protocol.Digest, error) {
	f, err := disc.Open(protocol.ManifestPath)
	if err != nil {
		return protocol.Manifest{}, "", badDisc(protocol.ManifestPath, err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, protocol.MaxManifest+1))
	if err != nil {
		return protocol.Manifest{}, "", badDisc(protocol.ManifestPath, err)
	}
	m, err := protocol.ParseManifest(data)
	return m, protocol.Sum(data), err
}

// Copy puts a disc's file under dir and returns its path. It keeps a good
// copy that is already there, and otherwise prefers any of the local files
// in twins that is identical, because a disc is slow.
//
// Nothing is synced: after a power cut, Copy checks again.
func Copy(ctx context.Context, disc fs.FS, f protocol.File, dir string, twins ...string) (string, error) {
	path := filepath.Join(dir, filepath.FromSlash(f.Path))
	if Matches(ctx, path, f) {
		return path, nil
	}
	for _, twin := range twins {
		if src, err := openSized(twin, f.Size); err == nil && write(ctx, path, src, f) == nil {
			return path, nil
		}
	}
	src, err := disc.Open(f.Path)
	if err != nil {
		return "", badDisc(f.Path, err)
	}
	return path, write(ctx, path, src, f)
}

// Matches reports whether the file at path has the size and the sum of f.
func Matches(ctx context.Context, path string, f protocol.File) bool {
	have, err := openSized(path, f.Size)
	if err != nil {
		return false
	}
	defer have.Close()
	return transfer(ctx, io.Discard, have, f) == nil
}

func openSized(path string, size int64) (*os.File, error) {
	if info, err := os.Stat(path); err != nil || info.Size() != size {
		return nil, errMismatch
	}
	return os.Open(path)
}

// write closes src. A file gets its name only once it has been checked.
func write(ctx context.Context, path string, src io.ReadCloser, f protocol.File) error {
	defer src.Close()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return Unwritable(err)
	}
	tmp, err := os.CreateTemp(filepath.Dir(path), ".part-")
	if err != nil {
		return Unwritable(err)
	}
	defer os.Remove(tmp.Name())
	defer tmp.Close()
	if err := transfer(ctx, tmp, src, f); err != nil {
		return err
	}
	if err := errors.Join(tmp.Chmod(0o700), tmp.Close()); err != nil {
		return Unwritable(err)
	}
	return Unwritable(os.Rename(tmp.Name(), path))
}

func transfer(ctx context.Context, dst io.Writer, src io.Reader, f protocol.File) error {
	src = io.LimitReader(src, f.Size+1)
	sum := sha256.New()
	buf := make([]byte, 256<<10)
	for ctx.Err() == nil {
		n, err := src.Read(buf)
		sum.Write(buf[:n])
		if _, err := dst.Write(buf[:n]); err != nil {
			return Unwritable(err)
		}
		switch {
		case err == nil:
		case !errors.Is(err, io.EOF):
			return badDisc(f.Path, err)
		case hex.EncodeToString(sum.Sum(nil)) != string(f.SHA256):
			return badDisc(f.Path, errMismatch)
		default:
			return nil
		}
	}
	return fmt.Errorf("copy %s: %w", f.Path, context.Cause(ctx))
}

// Install copies a program to a place where it must outlast a power cut.
func Install(to, from string) error {
	src, err := os.Open(from)
	if err != nil {
		return err
	}
	defer src.Close()
	return atomicfile.WriteFunc(to, 0o755, func(w io.Writer) error {
		_, err := io.Copy(w, src)
		return err
	})
}

func badDisc(path string, err error) error {
	return fault.New(protocol.BadDisc, "read %s from the disc: %w", path, err).
		Then("build the disc again, and start again")
}

// Unwritable explains an error from writing to the guest's own disk.
// Unwritable(nil) is nil.
func Unwritable(err error) error {
	if err == nil {
		return nil
	}
	return fault.New(NoRoom, "%w", err).Then("make room on the guest's disk, check that it is writable, and start again")
}
