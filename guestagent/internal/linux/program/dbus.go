//go:build linux

package program

import (
	"encoding/binary"
	"errors"
	"io"
)

// As much of D-Bus's wire format as one method call takes. The names and
// numbers are those of the specification's section "Message Protocol".
const (
	littleEndian    = 'l'
	protocolVersion = 1
	fixedHeader     = 16
	maxMessage      = 1 << 20

	uint32Align = 4
	structAlign = 8

	fieldPath        = 1
	fieldInterface   = 2
	fieldMember      = 3
	fieldDestination = 6
	fieldSignature   = 8
)

type messageType byte

const (
	call       messageType = 1
	errorReply messageType = 3
)

// An encoder appends values, each at its type's alignment.
type encoder struct{ data []byte }

func (e *encoder) align(to int) {
	for len(e.data)%to != 0 {
		e.data = append(e.data, 0)
	}
}

func (e *encoder) uint32(v uint32) {
	e.align(uint32Align)
	e.data = binary.LittleEndian.AppendUint32(e.data, v)
}

func (e *encoder) string(s string) {
	e.uint32(uint32(len(s)))
	e.data = append(append(e.data, s...), 0)
}

func (e *encoder) signature(s string) {
	e.data = append(append(append(e.data, byte(len(s))), s...), 0)
}

// array puts the length in bytes before whatever elements appends.
func (e *encoder) array(elementAlign int, elements func()) {
	e.uint32(0)
	length := len(e.data) - 4
	e.align(elementAlign)
	first := len(e.data)
	elements()
	binary.LittleEndian.PutUint32(e.data[length:], uint32(len(e.data)-first))
}

// property begins a struct of a name and a variant, whose value comes next.
func (e *encoder) property(name, signature string) {
	e.align(structAlign)
	e.string(name)
	e.signature(signature)
}

// field begins a header field, whose value comes next.
func (e *encoder) field(code byte, signature string) {
	e.align(structAlign)
	e.data = append(e.data, code)
	e.signature(signature)
}

// methodCall returns the first message of a connection.
func methodCall(destination, path, iface, member, signature string, body []byte) []byte {
	e := encoder{[]byte{littleEndian, byte(call), 0, protocolVersion}}
	e.uint32(uint32(len(body)))
	e.uint32(1) // The serial number.
	e.array(structAlign, func() {
		e.field(fieldPath, "o")
		e.string(path)
		e.field(fieldInterface, "s")
		e.string(iface)
		e.field(fieldMember, "s")
		e.string(member)
		e.field(fieldDestination, "s")
		e.string(destination)
		e.field(fieldSignature, "g")
		e.signature(signature)
	})
	e.align(structAlign)
	return append(e.data, body...)
}

// readMessage returns a message's type, and its fields and body undecoded. A
// peer writes in its machine's byte order, and every agent's is little-endian.
func readMessage(in io.Reader) (messageType, []byte, error) {
	var header [fixedHeader]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return 0, nil, err
	}
	body, fields := binary.LittleEndian.Uint32(header[4:]), binary.LittleEndian.Uint32(header[12:])
	if header[0] != littleEndian || max(body, fields) > maxMessage {
		return 0, nil, errors.New("the answer is not a D-Bus message")
	}
	rest := make([]byte, (fields+structAlign-1)/structAlign*structAlign+body)
	_, err := io.ReadFull(in, rest)
	return messageType(header[1]), rest, err
}
