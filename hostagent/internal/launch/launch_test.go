package launch

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/vmprep/vmprep/protocol"
)

// drive stands in for the commands that use the drive. Its disc is $DISC, and
// its mount makes the folder only if $MKDIR is set, as busybox's does not.
// With $SELINUX it takes only a folder that chcon has labelled.
const drive = `mount() {
	for dir; do :; done
	case $MKDIR$* in 1*x-mount.mkdir*) mkdir -p "$dir" ;; *x-mount.mkdir*) return 1 ;; esac
	[ -d "$DISC" ] || { echo "no medium" >&2; return 1; }
	[ -z "$SELINUX" ] || [ -e "$dir.mnt_t" ] || return 1
	[ -d "$dir" ] && cp "$DISC"/* "$dir"
}
umount() { for dir; do :; done; rm "$dir"/*; }
chcon() { [ -n "$SELINUX" ] && : >"$3.$2"; }
sleep() { :; }
`

func TestTheLinuxScriptRunsOnlyTheHostsDisc(t *testing.T) {
	disc := t.TempDir()
	for name, text := range map[string]string{protocol.ManifestPath: "ours", protocol.LauncherPath: `echo "${0##*/}" "$@"; exit 3`} {
		if err := os.WriteFile(filepath.Join(disc, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		name, setup, manifest, want string
		exit                        int
	}{
		{"util-linux", "MKDIR=1", "ours", "vmprep.sh --detach\n", 3},
		{"busybox", "MKDIR=", "ours", "vmprep.sh --detach\n", 3},
		{"SELinux", "SELINUX=1", "ours", "vmprep.sh --detach\n", 3},
		{"another disc", "MKDIR=1", "theirs", "no drive has the disc: \n", 1},
		{"no disc", "DISC=", "ours", "no drive has the disc: no medium\n", 1},
	} {
		dir := filepath.Join(t.TempDir(), "disc")
		cmd := exec.CommandContext(t.Context(), "sh", "-c", drive+linuxScript,
			filepath.Join(dir, protocol.LauncherPath), string(protocol.Sum([]byte(c.manifest))))
		cmd.Env = []string{"DISC=" + disc, c.setup}
		if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != c.exit || string(out) != c.want {
			t.Errorf("%s: got %v and %q, want exit status %d and %q", c.name, err, out, c.exit, c.want)
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%s: the disc is still mounted", c.name)
		}
	}
}
