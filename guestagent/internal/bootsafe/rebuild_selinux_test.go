//go:build linux

package bootsafe

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestABuilderThatSELinuxStopsGetsAFolderOfItsOwn(t *testing.T) {
	for enforce, wantBuilt := range map[string]bool{"1": true, "0": false} {
		sys := newSystem(t.TempDir())
		flag := sys.Local("/sys/fs/selinux/enforce")
		if err := errors.Join(os.MkdirAll(sys.Local("/var/tmp"), 0o755), os.MkdirAll(filepath.Dir(flag), 0o755), os.WriteFile(flag, []byte(enforce), 0o644)); err != nil {
			t.Fatal(err)
		}
		sys.run = func(_ context.Context, _ io.Reader, _ io.Writer, argv ...string) error {
			if dir, ok := strings.CutPrefix(argv[1], "TMPDIR="); !ok || !sys.Exists(dir) {
				return errors.New("depmod: permission denied")
			}
			return nil
		}
		k := kernel{version: "6.12"}
		k.contents.builder = &builders[0]
		if err := runBuilder(t.Context(), sys, k, "/boot/new"); (err == nil) != wantBuilt {
			t.Errorf("with enforce at %s: got %v", enforce, err)
		}
		if left := sys.Glob("/var/tmp/*"); len(left) > 0 {
			t.Errorf("it left %q", left)
		}
	}
}
