package agent

import (
	"cmp"
	"context"
	"os"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	// insertPatience is for a disc that the guest has yet to notice.
	insertPatience = 6 * time.Second
	pollEvery      = 200 * time.Millisecond
	stagePrefix    = "disc-"
)

// A disc is one of ours, in a drive.
type disc struct {
	drive    Drive
	digest   protocol.Digest
	manifest protocol.Manifest
}

// findDisc waits for the disc with a digest, or for any of ours if want is empty.
func findDisc(ctx context.Context, sys *System, want protocol.Digest, patience time.Duration) (disc, error) {
	var d disc
	var err error
	poll(ctx, patience, func() bool {
		d, err = lookForDisc(sys, want)
		return err == nil
	})
	return d, err
}

func lookForDisc(sys *System, want protocol.Digest) (disc, error) {
	drives, err := sys.Drives()
	if err != nil {
		return disc{}, fault.New(NoDisc, "list the optical drives: %w", err).Then("check that the guest has a driver for its CD drive")
	}
	var unusable error
	var reasons []string
	for _, drive := range drives {
		volume, err := drive.Open()
		if err != nil {
			reasons = append(reasons, err.Error())
			continue
		}
		manifest, digest, err := stage.Manifest(volume)
		volume.Close()
		switch {
		case want != "" && digest == "":
			reasons = append(reasons, err.Error())
		case want != "" && digest != want:
			reasons = append(reasons, "a drive has another vmprep disc")
		case err != nil:
			unusable = err
		default:
			return disc{drive, digest, manifest}, nil
		}
	}
	if unusable != nil {
		return disc{}, unusable
	}
	if len(drives) == 0 {
		reasons = []string{"the guest sees no such drive"}
	}
	return disc{}, fault.New(NoDisc, "the vmprep disc is not in an optical drive (%s)", strings.Join(reasons, "; ")).
		Then("insert it with `vmprep start` on the host")
}

// dir is where the disc's files are staged.
func (d disc) dir(sys *System) string {
	return filepath.Join(sys.StateDir, stagePrefix+string(d.digest[:12]))
}

// stageAgent returns the path of a checked copy of the disc's agent. That is
// most often this very program.
func (d disc) stageAgent(ctx context.Context, sys *System, volume Volume) (string, error) {
	name := protocol.AgentPath(runtime.GOOS, cmp.Or(sys.Arch, runtime.GOARCH))
	i := slices.IndexFunc(d.manifest.Files, func(f protocol.File) bool { return f.Path == name })
	if i < 0 {
		return "", fault.New(protocol.BadDisc, "the disc has no %s", name).Then("build the disc with the agent for this system")
	}
	if sys.Self != "" && stage.Matches(ctx, sys.Self, d.manifest.Files[i]) {
		return sys.Self, nil
	}
	self, _ := sys.Executable() // Without it, the disc is read.
	return stage.Copy(ctx, volume, d.manifest.Files[i], d.dir(sys), self)
}

// StageAgent finds the disc with a digest, or any if want is empty, and
// returns the path of a checked copy of its agent.
func StageAgent(ctx context.Context, sys *System, want protocol.Digest) (string, error) {
	d, err := findDisc(ctx, sys, want, insertPatience)
	if err != nil {
		return "", err
	}
	if err := sys.MakeStateDir(); err != nil {
		return "", stage.Unwritable(err)
	}
	volume, err := d.drive.Open()
	if err != nil {
		return "", discRemoved(err)
	}
	defer volume.Close()
	return d.stageAgent(ctx, sys, volume)
}

// clearStage removes the copies of all discs but the one in keep. Windows
// refuses for an agent that is running; a later run removes that.
func clearStage(sys *System, keep string) {
	entries, _ := os.ReadDir(sys.StateDir)
	for _, e := range entries {
		if dir := filepath.Join(sys.StateDir, e.Name()); strings.HasPrefix(e.Name(), stagePrefix) && dir != keep {
			_ = os.RemoveAll(dir)
		}
	}
}

// IsCatalogue reports whether a file on the disc extends the catalogue.
func IsCatalogue(file string) bool {
	return path.Dir(file) == protocol.CatalogueDir && strings.EqualFold(path.Ext(file), ".toml")
}

func discRemoved(err error) error {
	return fault.New(DiscRemoved, "the disc left the drive during the run: %v", err).
		Then("unless the prep was aborted, start it again")
}

func driveFailed(action string, err error) error {
	return fault.New(DriveFailed, "%s the CD drive: %w", action, err).
		Then("close any program that is using the drive, and start again")
}

// poll reports whether done came true within patience.
func poll(ctx context.Context, patience time.Duration, done func() bool) bool {
	deadline := time.Now().Add(patience)
	for !done() {
		// A long wait need not be a keen one.
		if !time.Now().Before(deadline) || sleep(ctx, max(pollEvery, patience/150)) != nil {
			return false
		}
	}
	return true
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
