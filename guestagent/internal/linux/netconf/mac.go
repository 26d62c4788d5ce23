package netconf

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A RecordedMAC is a MAC address that selects a card, and where it is written.
type RecordedMAC struct {
	MAC  string // In lower case, with colons.
	File string
	// Text is as the file spells it. It is the first such text at or after
	// Column, which counts from 0, on Line, which counts from 1.
	Text         string
	Line, Column int
}

// recordMAC keeps text that is no address as it is, so that it matches no card.
func recordMAC(file string, line int, text string) []RecordedMAC {
	if text == "" {
		return nil
	}
	return []RecordedMAC{{MAC: canonicalMAC(text), File: file, Text: text, Line: line}}
}

// canonicalMAC reads colons, dashes, Cisco's dots and NetworkManager's old list of decimal bytes.
func canonicalMAC(text string) string {
	base, parts := 16, strings.FieldsFunc(text, func(r rune) bool { return r == ':' || r == '-' })
	if strings.Contains(text, ";") {
		base, parts = 10, strings.Split(strings.TrimSuffix(text, ";"), ";")
	}
	var octets []byte
	for _, part := range parts {
		if n, err := strconv.ParseUint(part, base, 8); err == nil {
			octets = append(octets, byte(n))
		}
	}
	if len(parts) == 1 {
		octets, _ = hex.DecodeString(strings.ReplaceAll(text, ".", "")) // The length is checked below.
	}
	if len(octets) != 6 {
		return strings.ToLower(text)
	}
	return strings.ReplaceAll(fmt.Sprintf("% x", octets), " ", ":")
}

// ReplaceMAC writes mac in place of old, in the contents of old's file. Nothing
// else changes, not even another mention of the same address.
func ReplaceMAC(data []byte, old RecordedMAC, mac string) ([]byte, error) {
	if old.Text != strings.ToLower(old.Text) {
		mac = strings.ToUpper(mac)
	}
	lines := bytes.SplitAfter(data, []byte("\n"))
	for i, column := old.Line-1, old.Column; i >= 0 && i < len(lines); i, column = i+1, 0 {
		line := lines[i]
		before, rest := line[:min(column, len(line))], line[min(column, len(line)):]
		between, after, found := bytes.Cut(rest, []byte(old.Text))
		if bytes.Contains(between, []byte(mac)) {
			return data, nil
		}
		if found {
			lines[i] = slices.Concat(before, between, []byte(mac), after)
			return bytes.Join(lines, nil), nil
		}
		if !bytes.HasSuffix(bytes.TrimSpace(line), []byte(`\`)) {
			break
		}
	}
	return nil, fmt.Errorf("line %d of %s does not spell out %s", old.Line, old.File, old.MAC)
}
