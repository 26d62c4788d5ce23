//go:build linux

package bootsafe

import (
	"context"
	"errors"
	"os/exec"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// probeLimit bounds blkid, which waits on a disk that does not answer.
const probeLimit = 2 * time.Minute

var (
	// notADisk matches optical and floppy drives, and devices in memory or files.
	notADisk = lazyregexp.New(`^(sr|fd|loop|z?ram|nbd)\d`)
	blkidTag = lazyregexp.New(` (\w+)="((?:[^"\\]|\\.)*)"`)
)

// PrepareRunning is [Guest.Prepare] for the system that this program runs on.
func PrepareRunning(ctx context.Context, job *agent.Job) protocol.BootProof {
	facts, err := probe(ctx, newSystem("/"))
	guest := For(job, facts)
	if err != nil {
		guest.Mend(ctx)
		return guest.proof(nil, withFinding(nil, err))
	}
	return guest.Prepare(ctx)
}

// MendRunning is [Guest.Mend] for the system that this program runs on.
func MendRunning(ctx context.Context, job *agent.Job) error {
	For(job, probeKernel(newSystem("/"))).Mend(ctx)
	return context.Cause(ctx)
}

func probe(ctx context.Context, sys system) (facts Facts, err error) {
	facts = probeKernel(sys)
	facts.Disks, err = probeDisks(ctx, sys)
	if err == nil && facts.Cmdline == "" {
		err = errors.New("/proc/cmdline is empty or missing")
	}
	return facts, err
}

// probeKernel leaves out the disks, which are slow to read.
func probeKernel(sys system) Facts {
	facts := Facts{NICs: probeNICs(sys), Cmdline: sys.Value("/proc/cmdline")}
	for line := range strings.Lines(sys.Value("/proc/modules")) {
		name, _, _ := strings.Cut(line, " ")
		facts.Modules = append(facts.Modules, name)
	}
	return facts
}

func probeDisks(ctx context.Context, sys system) (bootconf.Disks, error) {
	var nodes []string
	for _, dir := range sys.Glob("/sys/class/block/*") {
		// A map's paths repeat its UUIDs, and udev hides them behind it.
		if !isMedium(sys, dir) && !slices.ContainsFunc(sys.Glob(dir+"/holders/*", sys.Resolve(dir)+"/../holders/*"), sys.isMap) {
			nodes = append(nodes, "/dev/"+path.Base(dir))
		}
	}
	links := map[string][]string{}
	for _, link := range sys.Glob("/dev/disk/*/*", "/dev/block/*", "/dev/mapper/*") {
		node := sys.Resolve(link)
		links[node] = append(links[node], link)
	}

	ctx, cancel := context.WithTimeout(ctx, probeLimit)
	defer cancel()
	var out strings.Builder
	// The cache is off, because it could be from before a disk was reformatted.
	err := sys.run(ctx, nil, &out, append([]string{"blkid", "-c", "/dev/null"}, nodes...)...)
	const someHaveNoTags = 2
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != someHaveNoTags) {
		return nil, err
	}
	tags := parseBlkid(out.String(), sys.Resolve)

	var disks bootconf.Disks
	for _, node := range nodes {
		disk := tags[node]
		disk.Names = append([]string{node}, links[node]...)
		dir := "/sys/class/block/" + path.Base(node)
		disk.Remote, disk.Multipath = sys.isRemote(dir), strings.Contains(sys.Value(dir+"/dm/uuid"), "mpath-")
		disks = append(disks, disk)
	}
	return disks, nil
}

// isMedium reports whether the block device at dir in /sys is not a hard disk.
func isMedium(sys system, dir string) bool {
	return notADisk.MatchString(path.Base(dir)) || sys.Value(dir+"/device/media") == "cdrom"
}

func (s system) isMap(dir string) bool { return strings.HasPrefix(s.Value(dir+"/dm/uuid"), "mpath-") }

// isRemote reports whether a block device, or one that it is made of, hangs from
// an iSCSI session or a Fibre Channel port.
func (s system) isRemote(dir string) bool {
	place := s.Resolve(dir)
	return strings.Contains(place, "/session") || strings.Contains(place, "/rport-") || slices.ContainsFunc(s.Glob(place+"/slaves/*"), s.isRemote)
}

// parseBlkid reads the one format that util-linux and busybox share.
func parseBlkid(out string, resolve func(string) string) map[string]bootconf.Disk {
	disks := map[string]bootconf.Disk{}
	for line := range strings.Lines(out) {
		var disk bootconf.Disk
		for _, tag := range blkidTag.FindAllStringSubmatch(line, -1) {
			switch tag[1] {
			case "TYPE":
				disk.Type = tag[2]
			case "UUID":
				disk.UUID = tag[2]
			case "PARTUUID":
				disk.PartUUID = tag[2]
			}
		}
		name, _, _ := strings.Cut(line, ": ")
		disks[resolve(name)] = disk
	}
	return disks
}
