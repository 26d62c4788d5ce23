// Package launch starts the guest agent from the disc, in a guest that has no
// resident service yet: through qemu-guest-agent, or by telling a person how.
package launch

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/isobuild"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// Failed is the code for a launch that the guest did not carry out.
const Failed fault.Code = "GUEST_LAUNCH_FAILED"

// What a person types in the guest. The mount point is new, so that it hides
// nothing that the guest is using, and the first read of a new disc can fail.
const (
	LinuxCommand   = `sudo sh -c 'd=$(mktemp -d); until mount -r LABEL=` + protocol.DiscLabel + ` $d; do sleep 1; done; sh $d/` + protocol.LauncherPath + `'`
	WindowsCommand = `D:\guest\windows-386\vmprep-guest.exe run`
)

// linuxLauncher is where [linuxScript] mounts the disc's launcher.
const linuxLauncher = "/var/run/vmprep-disc/" + protocol.LauncherPath

// linuxScript runs as root, so it takes only the disc whose digest is $1. A
// drive can take a moment to notice its new disc. Starting a program is most of
// what a launch costs, so mount makes its own folder where it can, and the
// launcher, which is $0, runs in this shell. SELinux may allow a mount only on a
// folder that is labelled as a mount point.
const linuxScript = `PATH=/usr/sbin:/usr/bin:/sbin:/bin
d=${0%/*}
for try in 1 2 3 4 5 6 7 8 9 10; do
	for drive in /dev/sr*; do
		mount -r -t iso9660 -o x-mount.mkdir "$drive" "$d" 2>/dev/null ||
			why=$(exec 2>&1; mkdir -p "$d" && { chcon -t mnt_t "$d" 2>/dev/null || :; } && mount -r -t iso9660 "$drive" "$d") || continue
		if [ "$(sha256sum 2>/dev/null <"$d/` + protocol.ManifestPath + `")" = "$1  -" ]; then
			(set -- --detach; . "$0")
			status=$?
			umount -l "$d"
			exit $status
		fi
		umount "$d"
	done
	sleep 1
done
echo "no drive has the disc: $why" >&2
exit 1`

// Each question about a program is logged in the guest, and takes time from
// that program. Only a failure is waited for on Linux, where one program does
// everything, so that is asked about seldom from the start.
const (
	shortPause = 500 * time.Millisecond
	longPause  = 2 * time.Second
)

// A QEMUAgent carries one JSON command to a guest, and its answer back.
type QEMUAgent interface {
	QEMUAgent(ctx context.Context, id vm.ID, command string) (string, error)
}

// Discs tells what is on a disc.
type Discs interface {
	Read(protocol.Digest) (isobuild.Disc, error)
}

// A Launcher starts the guest agent through qemu-guest-agent.
type Launcher struct {
	Via   QEMUAgent
	Discs Discs
}

type execArguments struct {
	Path    string   `json:"path,omitempty"`
	Args    []string `json:"arg,omitempty"`
	Capture bool     `json:"capture-output,omitempty"`
	PID     int      `json:"pid,omitempty"`
}

// answer has the fields of every answer that is used here.
type answer struct {
	OS     string `json:"id"`
	PID    int    `json:"pid"`
	Exited bool   `json:"exited"`
	Code   int    `json:"exitcode"`
	Signal int    `json:"signal"`
	Stdout []byte `json:"out-data"`
	Stderr []byte `json:"err-data"`
}

// Launch returns once the guest agent has detached itself.
func (l Launcher) Launch(ctx context.Context, id vm.ID, disc protocol.Digest) error {
	info, infoErr := l.ask(ctx, id, "guest-get-osinfo", nil)
	if info.OS == "mswindows" {
		return l.launchOnWindows(ctx, id, disc)
	}
	pid, err := l.start(ctx, id, "/bin/sh", "-c", linuxScript, linuxLauncher, string(disc))
	if err != nil && infoErr != nil { // Before version 2.10 it cannot name its system.
		return l.launchOnWindows(ctx, id, disc)
	}
	if err == nil {
		_, err = l.wait(ctx, id, pid, longPause)
	}
	return err
}

func (l Launcher) start(ctx context.Context, id vm.ID, path string, args ...string) (pid int, err error) {
	process, err := l.ask(ctx, id, "guest-exec", &execArguments{Path: path, Args: args, Capture: true})
	return process.PID, err
}

// wait returns the output of a program that ends well. It first asks after pause.
func (l Launcher) wait(ctx context.Context, id vm.ID, pid int, pause time.Duration) (string, error) {
	for ; ; pause = longPause {
		select {
		case <-ctx.Done():
			return "", fault.New(Failed, "the launcher did not return: %w", ctx.Err())
		case <-time.After(pause):
		}
		status, err := l.ask(ctx, id, "guest-exec-status", &execArguments{PID: pid})
		switch {
		case err != nil:
			return "", err
		case status.Exited && status.Code == 0 && status.Signal == 0:
			return string(status.Stdout), nil
		case status.Exited:
			return "", fault.New(Failed, "the launcher ended with status %d", status.Code).
				WithOutput(protocol.CleanOutput(string(status.Stdout) + string(status.Stderr)))
		}
	}
}

func (l Launcher) ask(ctx context.Context, id vm.ID, name string, arguments *execArguments) (answer, error) {
	command, err := json.Marshal(struct {
		Execute   string         `json:"execute"`
		Arguments *execArguments `json:"arguments,omitempty"`
	}{name, arguments})
	if err != nil {
		return answer{}, err
	}
	text, err := l.Via.QEMUAgent(ctx, id, string(command))
	if err != nil {
		// libvirt's error quotes the guest.
		return answer{}, fault.New(Failed, "%s: %s", name, strings.ReplaceAll(protocol.CleanOutput(err.Error()), "\n", " "))
	}
	var reply struct {
		Return answer `json:"return"`
	}
	if json.Unmarshal([]byte(text), &reply) != nil {
		return answer{}, fmt.Errorf("%s: the answer is not of the documented form", name)
	}
	return reply.Return, nil
}
