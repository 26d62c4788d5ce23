package lvm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

const (
	sector      = 512
	maxMetadata = 16 << 20
	maxDepth    = 8
)

// A Member is a physical volume.
type Member struct {
	Device string
	id     string
	// group is nil for a member that keeps no copy of the metadata.
	group *section
}

// ReadMember reads the label and metadata of the physical volume at device.
func ReadMember(device string, r io.ReaderAt) (Member, error) {
	le := binary.LittleEndian
	label := make([]byte, sector)
	if _, err := r.ReadAt(label, sector); err != nil {
		return Member{}, err
	}
	const idSize, areaSize = 32, 16
	at := int(le.Uint32(label[20:]))
	if string(label[24:32]) != "LVM2 001" || at < 32 || at > sector-idSize-8 {
		return Member{}, errors.New("its label is not LVM2's")
	}
	m := Member{Device: device, id: string(label[at:][:idSize])}
	// Two lists of areas follow, each ended by a zero: data, then metadata.
	for ends, areas := 0, label[at+idSize+8:]; ends < 2 && len(areas) >= areaSize; areas = areas[areaSize:] {
		switch offset := int64(le.Uint64(areas)); {
		case offset == 0:
			ends++
		case ends == 1:
			text, err := readArea(r, offset)
			if err != nil || text == "" {
				return m, err
			}
			m.group, err = parse(text)
			return m, err
		}
	}
	return m, nil
}

// readArea returns the current text in a ring of metadata, or "".
func readArea(r io.ReaderAt, area int64) (string, error) {
	le := binary.LittleEndian
	header := make([]byte, sector)
	if _, err := r.ReadAt(header, area); err != nil {
		return "", err
	}
	ring, offset, size := le.Uint64(header[32:]), le.Uint64(header[40:]), le.Uint64(header[48:])
	const ignored = 1
	if size == 0 || le.Uint32(header[60:])&ignored != 0 {
		return "", nil
	}
	if size > maxMetadata || offset > ring {
		return "", errors.New("its metadata header is damaged")
	}
	text, first := make([]byte, size), min(size, ring-offset)
	if _, err := r.ReadAt(text[:first], area+int64(offset)); err != nil {
		return "", err
	}
	if _, err := r.ReadAt(text[first:], area+sector); err != nil {
		return "", err
	}
	if checksum(text) != le.Uint32(header[56:]) {
		return "", errors.New("its metadata does not match its checksum")
	}
	return string(bytes.TrimRight(text, "\x00")), nil
}

// checksum is CRC-32 from LVM's own seed, without the usual inversions.
func checksum(data []byte) uint32 {
	const seed uint32 = 0xf597a6cf
	return ^crc32.Update(^seed, crc32.IEEETable, data)
}

// A section is a block of LVM's text format. A single value is a list of one.
type section struct {
	name     string
	values   map[string][]string
	children []*section
}

func (s *section) text(key string) string { return strings.Join(s.values[key], ",") }

func (s *section) number(key string) int64 {
	n, _ := strconv.ParseInt(s.text(key), 10, 64)
	return n
}

// child returns an empty section if there is none of that name.
func (s *section) child(name string) *section {
	for _, c := range s.children {
		if c.name == name {
			return c
		}
	}
	return new(section)
}

var token = lazyregexp.New(`#.*|"(?:[^"\\]|\\.)*"|[{}\[\]=]|[^\s{}\[\]=,"#]+`)

// parse returns the volume group that text describes.
func parse(text string) (*section, error) {
	stack := []*section{{values: map[string][]string{}}}
	var word, key string
	var inList bool
	for _, t := range token.FindAllString(text, -1) {
		top := stack[len(stack)-1]
		switch {
		case t[0] == '#':
		case t == "{" && len(stack) < maxDepth:
			s := &section{name: word, values: map[string][]string{}}
			top.children, stack = append(top.children, s), append(stack, s)
		case t == "}" && len(stack) > 1:
			stack = stack[:len(stack)-1]
		case t == "{", t == "}":
			return nil, fmt.Errorf("its metadata has a stray %s", t)
		case t == "=":
			key = word
		case t == "[":
			inList = true
		case t == "]":
			inList, key = false, ""
		case key == "":
			word = t
		default:
			top.values[key] = append(top.values[key], strings.Trim(t, `"`))
			if !inList {
				key = ""
			}
		}
	}
	if len(stack) != 1 || len(stack[0].children) != 1 {
		return nil, errors.New("its metadata is not one whole volume group")
	}
	return stack[0].children[0], nil
}
