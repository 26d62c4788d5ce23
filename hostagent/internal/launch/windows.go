package launch

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// No line for cmd.exe has quotes, which qemu-guest-agent would escape in a way
// that it does not read.
const (
	listDrives = `(for %d in (D E F G H I J K L M N O P Q R S T U V W X Y Z A B) do @if exist %d:\` + protocol.ManifestPath + ` echo %d:) & exit 0`
	copyPath   = `%SystemRoot%\` + protocol.LaunchedCopy
)

var driveName = regexp.MustCompile(`(?m)^[A-Z]:`)

// launchOnWindows runs as LocalSystem, and any user can mount an ISO or fill a
// data drive. So it copies the agent to where only administrators can write,
// and runs the copy if that has the manifest's sum.
func (l Launcher) launchOnWindows(ctx context.Context, id vm.ID, digest protocol.Digest) error {
	cmd := func(line string) (string, error) {
		pid, err := l.start(ctx, id, "cmd.exe", "/c", line)
		if err != nil {
			return "", err
		}
		return l.wait(ctx, id, pid, shortPause)
	}
	agent, err := l.windowsAgent(digest)
	if err != nil {
		return err
	}
	listed, err := cmd(listDrives)
	if err != nil {
		return err
	}
	err = fault.New(Failed, "no drive with a letter has the disc")
	for _, drive := range driveName.FindAllString(listed, 26) {
		source := drive + `\` + strings.ReplaceAll(agent.Path, "/", `\`)
		var printed string
		printed, err = cmd("del /f /q " + copyPath + " 2>nul & copy /b " + source + " " + copyPath + " && certutil -hashfile " + copyPath + " SHA256")
		if err != nil {
			continue
		}
		// Older releases put a space after each byte.
		if strings.Contains(strings.ToLower(strings.ReplaceAll(printed, " ", "")), string(agent.SHA256)) {
			_, err = cmd(copyPath + " run --yes --detach --disc=" + string(digest))
			return err
		}
		err = fault.New(Failed, "%s is not the agent that this host put on the disc", source).WithOutput(protocol.CleanOutput(printed))
	}
	return err
}

// windowsAgent prefers the 32-bit agent, which every Windows can run.
func (l Launcher) windowsAgent(digest protocol.Digest) (protocol.File, error) {
	disc, err := l.Discs.Read(digest)
	if err != nil {
		return protocol.File{}, err
	}
	files := disc.Manifest.Files
	for _, arch := range []string{"386", "amd64", "arm64"} {
		if i := slices.IndexFunc(files, func(f protocol.File) bool { return f.Path == protocol.AgentPath("windows", arch) }); i >= 0 {
			return files[i], nil
		}
	}
	return protocol.File{}, fault.New(Failed, "the disc has no agent for Windows")
}
