package lab

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"time"
)

// A VLAN is an 802.1Q VLAN id.
type VLAN uint16

// Untagged stands for a network whose frames carry no VLAN tag.
const Untagged VLAN = 0

// An 802.1Q tag follows a frame's two MAC addresses.
const (
	tagOffset = 12
	tagSize   = 4
	tagType   = 0x8100
	tagIDMask = 0xfff
)

// tag returns an untagged frame as it travels on v.
func (v VLAN) tag(frame []byte) []byte {
	if v == Untagged || len(frame) < tagOffset {
		return frame
	}
	return slices.Insert(frame, tagOffset, binary.BigEndian.AppendUint32(nil, tagType<<16|uint32(v))...)
}

// untag returns a frame without its tag, or nil if it is not on v.
func (v VLAN) untag(frame []byte) []byte {
	if len(frame) < tagOffset+tagSize {
		return nil
	}
	tag := binary.BigEndian.Uint32(frame[tagOffset:])
	switch tagged := tag>>16 == tagType; {
	case !tagged && v == Untagged:
		return frame
	case tagged && VLAN(tag&tagIDMask) == v:
		return slices.Delete(frame, tagOffset, tagOffset+tagSize)
	}
	return nil
}

// A portGroup is one side of a switch. Its ports are QEMU's "socket" network
// backends, which connect on loopback and send each frame after its length.
type portGroup struct {
	listener net.Listener

	mu    sync.Mutex
	ports []net.Conn
}

func newPortGroup(t T) *portGroup {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	return &portGroup{listener: listener}
}

func (g *portGroup) tcpPort() int { return g.listener.Addr().(*net.TCPAddr).Port }

// forward sends what each port receives, as rewrite returns it, to all the
// ports of another group. It ends when the listener is closed.
func (g *portGroup) forward(to *portGroup, rewrite func(frame []byte) []byte) {
	for {
		port, err := g.listener.Accept()
		if err != nil {
			return
		}
		g.mu.Lock()
		g.ports = append(g.ports, port)
		g.mu.Unlock()
		go func() {
			defer port.Close()
			for frame, err := readFrame(port); err == nil; frame, err = readFrame(port) {
				if frame = rewrite(frame); frame != nil {
					to.flood(frame)
				}
			}
		}()
	}
}

// flood sends a frame to every port, and forgets those whose QEMU has gone.
func (g *portGroup) flood(frame []byte) {
	data := append(binary.BigEndian.AppendUint32(nil, uint32(len(frame))), frame...)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ports = slices.DeleteFunc(g.ports, func(port net.Conn) bool {
		_ = port.SetWriteDeadline(time.Now().Add(Patience))
		_, err := port.Write(data)
		return err != nil
	})
}

func readFrame(r io.Reader) ([]byte, error) {
	const largest = 1 << 17
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	if size > largest {
		return nil, fmt.Errorf("a frame of %d bytes", size)
	}
	frame := make([]byte, size)
	_, err := io.ReadFull(r, frame)
	return frame, err
}
