// Package scratch runs the VM in which a stopped guest's disks are read and
// changed. It is made from the host's kernel and an initramfs whose only
// program is the guest agent. The guest's own programs run in it as root, so
// it is trusted no more than the guest.
package scratch

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/channel"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// The codes, which docs/attach.md explains.
const (
	NoKernel fault.Code = "SCRATCH_KERNEL_UNUSABLE"
	Failed   fault.Code = "SCRATCH_VM_FAILED"
)

// Cmdline boots quickly, and ends the VM if its process 1 ends. Nothing in it
// is worth protecting from the guest, and the guest's policy is not loaded.
// Debian's kernels ignore selinux=0, and take security=none instead. Programs
// built with glibc before 2.14 crash without vsyscall=emulate.
const Cmdline = protocol.ScratchArgument + " panic=-1 quiet security=none selinux=0 apparmor=0 vsyscall=emulate" +
	" mitigations=off cryptomgr.notests no_timer_check"

const bootPatience = 5 * time.Minute

// A Session is a conversation with one scratch VM.
type Session struct {
	run    vm.ScratchRun
	onStep func(protocol.Step)
	hangUp context.CancelFunc
	ended  chan struct{}
	stop   func() error

	mu       sync.Mutex
	peer     *channel.Session
	offer    *protocol.Offer // The one that awaits its receipt.
	receipts chan protocol.Receipt
	hello    chan struct{}
}

// Open connects to run, which from then on is the session's to stop.
func Open(ctx context.Context, run vm.ScratchRun, onStep func(protocol.Step)) (*Session, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", run.Socket)
	if err != nil {
		_ = run.Stop()
		return nil, failed(run, err)
	}
	s := &Session{
		run: run, onStep: onStep, stop: sync.OnceValue(run.Stop),
		ended: make(chan struct{}), hello: make(chan struct{}), receipts: make(chan protocol.Receipt, 1),
	}
	ctx, s.hangUp = context.WithCancel(ctx)
	go func() {
		defer close(s.ended)
		channel.Serve(ctx, conn, channel.Session{Transport: channel.Serial}, listener{s})
	}()
	return s, nil
}

// Do has the scratch VM do a task within limit, and returns its good receipt.
func (s *Session) Do(ctx context.Context, offer protocol.Offer, limit time.Duration) (protocol.Receipt, error) {
	s.mu.Lock()
	s.offer = &offer
	s.sendOffer()
	s.mu.Unlock()
	for hello, deadline := s.hello, time.After(bootPatience); ; {
		select {
		case <-hello:
			hello, deadline = nil, time.After(limit)
		case r := <-s.receipts:
			if r.Failure != nil {
				return r, r.Failure
			}
			return r, nil
		case <-deadline:
			return protocol.Receipt{}, failed(s.run, errors.New("it did not answer in time"))
		case <-s.ended:
			if ctx.Err() != nil {
				return protocol.Receipt{}, ctx.Err()
			}
			return protocol.Receipt{}, failed(s.run, errors.New("it stopped before its work was done"))
		}
	}
}

// Close stops the VM. Its overlays are whole only if this succeeds. It can be
// repeated.
func (s *Session) Close() error {
	s.hangUp()
	<-s.ended
	return s.stop()
}

func failed(run vm.ScratchRun, err error) error {
	return fault.New(Failed, "the scratch VM: %w", err).WithOutput(protocol.CleanOutput(run.Console())).
		Then("nothing was changed; if its console shows a fault of the kernel, set another in the config")
}

// sendOffer needs s.mu. A failed send shows as an end or as silence.
func (s *Session) sendOffer() {
	if s.peer != nil && s.offer != nil {
		_ = s.peer.Send(protocol.Message{Offer: s.offer})
	}
}

type listener struct{ *Session }

func (l listener) Opened(peer *channel.Session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !peer.Can(protocol.WorksOffline) {
		return
	}
	if l.peer == nil {
		close(l.hello)
	}
	l.peer = peer
	l.sendOffer()
}

func (listener) Closed(*channel.Session) {}

func (l listener) Step(_ *channel.Session, step protocol.Step) { l.onStep(step) }

func (l listener) Receipt(_ *channel.Session, r protocol.Receipt) (protocol.Ack, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.offer != nil && l.offer.Task == r.Task {
		l.offer = nil
		l.receipts <- r
	}
	return protocol.Ack{Receipt: r.ID}, nil
}
