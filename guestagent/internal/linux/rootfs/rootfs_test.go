//go:build linux

package rootfs

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestStagedEditsAreSeenAndThenCommitted(t *testing.T) {
	root := t.TempDir()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, name := range []string{"etc/a.conf", "lib/a.conf", "lib/c.conf"} {
		must(os.MkdirAll(filepath.Join(root, filepath.Dir(name)), 0o755))
		must(os.WriteFile(filepath.Join(root, name), []byte("0"), 0o644))
	}
	must(os.Symlink("/etc/a.conf", filepath.Join(root, "link")))
	tree := At(root)
	add := func(name, text string) {
		must(tree.Edit(name, "added "+text, func(old []byte) ([]byte, error) { return append(old, text...), nil }))
	}
	add("/etc/a.conf", "1")
	add("/etc/b.conf", "2")
	rollBack := tree.Savepoint()
	add("/etc/a.conf", "x")
	add("/etc/d.conf", "x")
	rollBack()
	add("/link", "3")

	if got := tree.Overlay("*.conf", "/etc", "/lib"); !slices.Equal(got, []string{"/etc/a.conf", "/etc/b.conf", "/lib/c.conf"}) {
		t.Errorf("the overlay is %q", got)
	}
	if staged, disk := tree.Value("/etc/a.conf"), At(root).Value("/etc/a.conf"); staged != "013" || disk != "0" {
		t.Errorf("before the commit, the tree has %q and the disk %q", staged, disk)
	}
	var said []string
	must(tree.Commit(func(phrase string) { said = append(said, phrase) }))
	if want := []string{"added 1 in /etc/a.conf", "added 3 in /etc/a.conf", "added 2 in /etc/b.conf"}; !slices.Equal(said, want) {
		t.Errorf("reported %q", said)
	}
	for name, want := range map[string]string{"/link": "013", "/etc/b.conf": "2", "/etc/d.conf": "", BackupDir + "/etc/a.conf": "0"} {
		if got := At(root).Value(name); got != want {
			t.Errorf("%s holds %q, want %q", name, got, want)
		}
	}
}
