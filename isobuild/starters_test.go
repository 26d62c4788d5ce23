package isobuild

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol"
)

func TestAutoRunPrefersTheAgentThatRunsEverywhere(t *testing.T) {
	var agents []source
	if inf := autorun(agents); strings.Contains(inf, "open=") {
		t.Errorf("with no Windows agent, got %q", inf)
	}
	for _, arch := range []string{"arm64", "amd64", "386"} {
		var agent source
		agent.Path = protocol.AgentPath("windows", arch)
		agents = append(agents, agent)
		if inf, want := autorun(agents), "\r\nopen=guest\\windows-"+arch+"\\vmprep-guest.exe run\r\n"; !strings.Contains(inf, want) {
			t.Errorf("got %q, want %q in it", inf, want)
		}
	}
}

// standIn reports how the launcher started it, and from which folder.
const standIn = `#!/bin/sh
printf '%s|' ARCH "$PWD" "$@"
case $(readlink "$0") in
"$TMPDIR"/vmprep.*" (deleted)") echo tmpdir ;;
*/vmprep.*" (deleted)") echo elsewhere ;;
esac
exit 7
`

// machine stands in for the commands that describe the guest. They are
// functions, because busybox can prefer its own commands to those on PATH.
// Its /proc has no kernel/arch, as before Linux 6.1.
const machine = `id() { echo 0; }; uname() { echo 4.18.0 x86_64; }; read() { false; }`

func TestLauncher(t *testing.T) {
	files := tree{"the disc/vmprep.sh": launcher}
	for _, arch := range architectures {
		files["the disc/"+protocol.AgentPath("linux", arch)] = strings.Replace(standIn, "ARCH", arch, 1)
	}
	disc := filepath.Join(files.write(t), "the disc")

	for _, shell := range [][]string{{"busybox", "sh"}, {"dash"}, {"bash"}} {
		for _, c := range []struct {
			name, setup, script, want string
			exit                      int
		}{
			{"amd64", "", disc + "/vmprep.sh", "amd64|/|run|--flag|two words|tmpdir\n", 7},
			{"386", "uname() { echo i686; }", "vmprep.sh", "386|/|run|", 7},
			{"arm64", "uname() { echo aarch64; }", "./vmprep.sh", "arm64|/|run|", 7},
			{"noexec", `chmod() { case $2 in "$TMPDIR"/*) ;; *) command chmod "$@" ;; esac; }`, "vmprep.sh", "|elsewhere\n", 7},
			{"all noexec", "chmod() { :; }", "vmprep.sh", "LAUNCHER_NO_FOLDER", 1},
			{"not root", "id() { echo 1000; }", "vmprep.sh", "LAUNCHER_NOT_ROOT", 1},
			{"no agent", "uname() { echo s390x; }", "vmprep.sh", "LAUNCHER_NO_AGENT", 1},
			{"from proc", `read() { case $2 in machine) machine=aarch64 ;; *) kernel=6.1.0 ;; esac; }`, "vmprep.sh", "arm64|/|run|", 7},
			{"RHEL 6", "uname() { echo 2.6.32-754.el6.x86_64 x86_64; }", "vmprep.sh", "LAUNCHER_OLD_KERNEL", 1},
			{"SLES 11", "uname() { echo 3.0.101-63-default x86_64; }", "vmprep.sh", "LAUNCHER_OLD_KERNEL", 1},
			{"Linux 3.1", "uname() { echo 3.1.10 x86_64; }", "vmprep.sh", "LAUNCHER_OLD_KERNEL", 1},
			{"Linux 3.2", "uname() { echo 3.2.0-4-amd64 x86_64; }", "vmprep.sh", "amd64|/|run|", 7},
			{"RHEL 7", "uname() { echo 3.10.0-1160.el7.x86_64 x86_64; }", "vmprep.sh", "amd64|/|run|", 7},
		} {
			t.Run(shell[0]+"/"+c.name, func(t *testing.T) {
				tmp := t.TempDir()
				args := slices.Concat(shell[1:], []string{"-c", machine + "\n" + c.setup + "\n. ./vmprep.sh", c.script, "--flag", "two words"})
				cmd := exec.CommandContext(t.Context(), shell[0], args...)
				cmd.Dir, cmd.Env = disc, append(os.Environ(), "TMPDIR="+tmp)
				out, err := cmd.CombinedOutput()
				if cmd.ProcessState.ExitCode() != c.exit || !strings.Contains(string(out), c.want) {
					t.Errorf("got %v and %q, want exit status %d and %q", err, out, c.exit, c.want)
				}
				if left, err := os.ReadDir(tmp); err != nil || len(left) > 0 {
					t.Errorf("left %v behind (%v)", left, err)
				}
			})
		}
	}
}

func TestLauncherLeavesTheCopyToAnAgentThatDetaches(t *testing.T) {
	const agent = "#!/bin/sh\ncase $0 in /proc/*) echo copy \"$@\" ;; *) $REFUSE; echo disc \"$@\" ;; esac\n"
	path := protocol.AgentPath("linux", "amd64")
	disc := tree{"vmprep.sh": launcher, path: agent}.write(t)
	for _, c := range []struct {
		name, refuse string
		mode         os.FileMode
		want         string
	}{
		{"it runs from the disc", "", 0o755, "disc run --detach\n"},
		{"the disc's programs may not run", "", 0o644, "copy run --detach\n"},
		{"it fails there", "exit 1", 0o755, "copy run --detach\n"},
	} {
		if err := os.Chmod(filepath.Join(disc, path), c.mode); err != nil {
			t.Fatal(err)
		}
		cmd := exec.CommandContext(t.Context(), "dash", "-c", machine+"\n. ./vmprep.sh", "vmprep.sh", "--detach")
		cmd.Dir, cmd.Env = disc, append(os.Environ(), "TMPDIR="+t.TempDir(), "REFUSE="+c.refuse)
		if out, err := cmd.CombinedOutput(); err != nil || string(out) != c.want {
			t.Errorf("%s: got %v and %q, want %q", c.name, err, out, c.want)
		}
	}
}
