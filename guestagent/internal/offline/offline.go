//go:build linux

// Package offline is the agent as process 1 of a scratch VM. It finds a
// stopped guest's root among copies of its disks, mounts it, and does the
// host's bidding there with the same code that a running guest uses.
//
// Nothing here needs to survive a crash: the host keeps the disks' changes
// only after a good receipt.
package offline

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/link"
	"github.com/vmprep/vmprep/guestagent/internal/linux/channel"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/release"
)

// The codes, which docs/attach.md explains.
const (
	noRoot      fault.Code = "GUEST_ROOT_NOT_FOUND"
	manyRoots   fault.Code = "GUEST_ROOT_AMBIGUOUS"
	encrypted   fault.Code = "GUEST_ROOT_ENCRYPTED"
	hibernated  fault.Code = "GUEST_HIBERNATED"
	unmountable fault.Code = "GUEST_MOUNT_FAILED"
	oldKernel   fault.Code = "GUEST_KERNEL_TOO_OLD"
)

// Only from here can the main thread be kept for the main goroutine, and so out
// of the chroot that [inside] makes.
func init() {
	if os.Getpid() == 1 {
		runtime.LockOSThread()
	}
}

// InScratchVM reports whether this is process 1 of an initramfs whose kernel
// was started as a scratch VM. The kernel puts its argument in the environment.
func InScratchVM() bool {
	var root unix.Statfs_t
	return os.Getpid() == 1 && slices.Contains(os.Environ(), protocol.ScratchArgument) &&
		unix.Statfs("/", &root) == nil && slices.Contains([]uint32{unix.TMPFS_MAGIC, unix.RAMFS_MAGIC}, uint32(root.Type))
}

// Serve takes the host's offers until the host cuts the power. If it returns,
// the kernel panics and the host shows the console.
func Serve() error {
	if !InScratchVM() {
		return errors.New("the offline agent runs only as process 1 of a scratch VM")
	}
	if err := boot(); err != nil {
		return err
	}
	host := link.Open(port{}, protocol.Hello{
		Role: protocol.RoleScratch, Capabilities: []protocol.Capability{protocol.WorksOffline},
		Agent: release.Version, OS: runtime.GOOS, Arch: runtime.GOARCH,
	})
	ctx, g := context.Background(), &guest{report: host.Step}
	for done := protocol.Task(""); ; {
		offer := <-host.Offers()
		if offer.Task == done {
			continue // The host repeats its offer after each hello.
		}
		done = offer.Task
		receipt := protocol.Receipt{ID: rand.Text(), Task: offer.Task, Disc: offer.Disc}
		receipt.Failure = fault.From(g.perform(ctx, offer, &receipt))
		if _, err := host.Deliver(ctx, receipt); err != nil {
			return fmt.Errorf("report to the host: %w", err)
		}
	}
}

// port is a scratch VM's only channel.
type port struct{}

func (port) Present() bool { return true }

func (port) Dial(context.Context) (io.ReadWriteCloser, error) {
	return channel.OpenPort(protocol.ScratchPortName)
}
