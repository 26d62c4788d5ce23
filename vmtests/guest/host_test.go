// Package guest tests the Linux agent in real guests. The tests play the host
// themselves, so that they can offer discs that no real host would build.
package guest

import (
	"crypto/rand"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vmprep/vmprep/isobuild"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/release"
	"github.com/vmprep/vmprep/vmtests/lab"
)

// builtAgent is where each guest has this build's agent.
const builtAgent = "/lab/vmprep-guest"

// A host is a VM and the far end of its serial port.
type host struct {
	*lab.VM
	t        *testing.T
	libvirtd *lab.Libvirtd
	port     string

	mu    sync.Mutex
	conn  net.Conn
	heard []protocol.Message
}

func boot(t *testing.T, image *lab.Image, files map[string][]byte) *host {
	l := lab.StartLibvirtd(t)
	h := &host{t: t, libvirtd: l, port: filepath.Join(l.Dir, "port.sock")}
	files[builtAgent] = thisAgent(t)
	h.VM = l.Define(lab.Guest{Image: image, Files: files, Devices: `<channel type='unix'>
		<source mode='bind' path='` + h.port + `'/><target type='virtio' name='` + protocol.PortName + `'/></channel>`})
	h.start()
	return h
}

func (h *host) start() {
	h.Virsh("start")
	conn, err := net.Dial("unix", h.port)
	lab.Must(h.t, err)
	h.t.Cleanup(func() { conn.Close() })
	h.conn, h.heard = conn, nil
	go h.answer(conn)
	h.WaitReady()
}

func (h *host) answer(conn net.Conn) {
	for in := protocol.NewReader(conn); ; {
		m, err := in.Read()
		if err != nil {
			return
		}
		switch {
		case m.Hello != nil:
			_ = protocol.Write(conn, protocol.Message{Welcome: new(protocol.Negotiate(*m.Hello, protocol.Versions(), m.Hello.Capabilities))})
		case m.Receipt != nil:
			_ = protocol.Write(conn, protocol.Message{Ack: &protocol.Ack{Receipt: m.Receipt.ID}})
		}
		h.mu.Lock()
		h.heard = append(h.heard, m)
		h.mu.Unlock()
	}
}

// await returns the next message that matches, and forgets all before it.
func (h *host) await(what string, match func(protocol.Message) bool) (m protocol.Message) {
	h.t.Helper()
	lab.Eventually(h.t, what, func() bool {
		h.mu.Lock()
		defer h.mu.Unlock()
		i := slices.IndexFunc(h.heard, match)
		if i >= 0 {
			m, h.heard = h.heard[i], h.heard[i+1:]
		}
		return i >= 0
	})
	return m
}

func (h *host) receipt() protocol.Receipt {
	h.t.Helper()
	r := *h.await("a receipt", func(m protocol.Message) bool { return m.Receipt != nil }).Receipt
	h.t.Logf("receipt: changes %q, failure %+v", r.Changes, r.Failure)
	return r
}

func (h *host) wantService(release string) {
	h.t.Helper()
	m := h.await("the service's hello", func(m protocol.Message) bool { return m.Hello != nil && m.Hello.Role == protocol.RoleService })
	if m.Hello.Agent != release {
		h.t.Fatalf("the service is release %s, want %s", m.Hello.Agent, release)
	}
}

// offer has the service run a new disc.
func (h *host) offer(task protocol.Task, d disc) {
	h.Virsh("change-media", "hdc", d.path, "--insert", "--live")
	lab.Must(h.t, protocol.Write(h.conn, protocol.Message{Offer: &protocol.Offer{Job: rand.Text(), Task: task, Disc: d.digest}}))
}

func (h *host) update(d disc) protocol.Receipt {
	h.t.Helper()
	h.offer(protocol.TaskUpdate, d)
	r := h.receipt()
	h.Virsh("change-media", "hdc", "--eject", "--live")
	return r
}

// takeDisc waits for the guest's eject and then its power-off.
func (h *host) takeDisc() {
	h.t.Helper()
	lab.Eventually(h.t, "the tray to open", func() bool { return strings.Contains(h.Virsh("dumpxml"), "tray='open'") })
	h.Virsh("change-media", "hdc", "--eject", "--live")
	h.WaitState("shut off")
}

type disc struct {
	path   string
	digest protocol.Digest
}

// newDisc makes a disc that claims a release. It sets a global, so it must
// come before t.Parallel.
func newDisc(t *testing.T, version string, agent []byte, plan protocol.Plan) disc {
	defer func(old string) { release.Version = old }(release.Version)
	release.Version = version
	dir := lab.TempDir(t)
	lab.Must(t, os.Mkdir(filepath.Join(dir, "linux-amd64"), 0o755))
	lab.Must(t, os.WriteFile(filepath.Join(dir, "linux-amd64/vmprep-guest"), agent, 0o755))
	path := filepath.Join(lab.TempDir(t), "disc.iso")
	d, err := isobuild.Write(t.Context(), path, isobuild.Spec{Agents: dir, Plan: plan})
	lab.Must(t, err)
	return disc{path, d.Digest}
}

func thisAgent(t *testing.T) []byte {
	data, err := os.ReadFile(lab.Bin(t, "guest/linux-amd64/vmprep-guest"))
	lab.Must(t, err)
	return data
}

// agentOfRelease builds this source under another release's number.
func agentOfRelease(t *testing.T, version string) []byte {
	path := filepath.Join(t.TempDir(), "agent")
	lab.Run(t, "env", "CGO_ENABLED=0", "GOARCH=amd64", "go", "build", "-trimpath", "-buildvcs=false", "-o", path,
		"-ldflags=-s -w -X github.com/vmprep/vmprep/protocol/release.Version="+version, "../../guestagent/cmd/vmprep-guest")
	data, err := os.ReadFile(path)
	lab.Must(t, err)
	return data
}
