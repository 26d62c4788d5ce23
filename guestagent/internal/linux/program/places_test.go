//go:build linux

package program

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// unrunnable returns a script that the kernel refuses as it does one on a
// noexec mount.
func unrunnable(t *testing.T) string {
	path := filepath.Join(t.TempDir(), "agent")
	if err := os.WriteFile(path, []byte("#!/bin/sh\nreadlink "+inherited+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAProgramRunsFromTheFirstPlaceThatAllowsIt(t *testing.T) {
	dir := t.TempDir()
	all := slices.Concat(places()[:2], []place{folder("/absent"), folder(dir)})
	for denied, want := range []string{"/memfd:vmprep-guest", dir + "/vmprep."} {
		var out []byte
		tries := 0
		err := tryPlaces(unrunnable(t), all, func(file *os.File) (err error) {
			if tries++; tries == 2 && denied > 0 {
				return syscall.EACCES // As SELinux may answer for memory.
			}
			cmd := exec.Command(inherited)
			cmd.ExtraFiles = []*os.File{file}
			out, err = cmd.Output()
			return err
		})
		if err != nil || !strings.HasPrefix(string(out), want) {
			t.Errorf("it ran from %q, %v; want %s", out, err, want)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v behind", left)
	}
}

func TestWithNoPlaceTheErrorNamesEachThatWasTried(t *testing.T) {
	refuse := func(*os.File) error { return syscall.EACCES }
	err := tryPlaces(unrunnable(t), append(places()[:2], folder("/absent")), refuse)
	const want = "where it is: permission denied; memory: permission denied; /absent: no such file or directory"
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q in it", err, want)
	}
	if err := tryPlaces("/absent", places(), refuse); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("for a missing program, got %v", err)
	}
}
