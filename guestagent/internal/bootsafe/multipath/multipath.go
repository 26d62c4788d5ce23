// Package multipath reads the names of a guest's multipath maps.
//
// A map is made from its disk's WWID, and multipath ignores virtio-blk disks.
// So a map of an emulated disk, and its name in /dev/mapper, do not survive the
// move to virtio.
package multipath

import (
	"slices"
	"strings"
)

// A Reader returns the names of maps that a file gives. A map with no alias is
// named by its WWID.
type Reader func(text string) []string

// Config reads the multipaths section of multipath.conf, or of a file in conf.d.
func Config(text string) []string {
	var names, open []string
	for line := range strings.Lines(text) {
		words := split(line)
		for len(words) > 0 {
			switch {
			case words[0] == "}":
				open, words = open[:max(0, len(open)-1)], words[1:]
			case len(words) > 1 && words[1] == "{":
				open, words = append(open, words[0]), words[2:]
			default:
				if len(words) > 1 && slices.Equal(open, []string{"multipaths", "multipath"}) && (words[0] == "alias" || words[0] == "wwid") {
					names = append(names, words[1])
				}
				words = nil // multipath takes one setting from a line.
			}
		}
	}
	return names
}

// split cuts a line into words, up to a comment. Quotes keep a word together.
func split(line string) []string {
	var words []string
	for {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' || line[0] == '!' {
			return words
		}
		end := strings.IndexAny(line+" ", " \t#!{}")
		word := line[:max(1, end)]
		if line[0] == '"' {
			word, line, _ = strings.Cut(line[1:], `"`)
		} else {
			line = line[len(word):]
		}
		words = append(words, word)
	}
}

// Bindings reads the file in which multipath keeps the aliases that it made up.
func Bindings(text string) []string {
	var names []string
	for line := range strings.Lines(text) {
		if words := split(line); len(words) >= 2 {
			names = append(names, words[:2]...)
		}
	}
	return names
}

// WWIDs reads the file of the disks that multipath has made maps of.
func WWIDs(text string) []string {
	var names []string
	for line := range strings.Lines(text) {
		if wwid, ok := strings.CutPrefix(strings.TrimSpace(line), "/"); ok {
			names = append(names, strings.TrimSuffix(wwid, "/"))
		}
	}
	return names
}

// Names reports whether device is the path of one of maps, or of a partition of one.
func Names(device string, maps []string) bool {
	name, ok := strings.CutPrefix(device, "/dev/mapper/")
	if !ok {
		name, ok = strings.CutPrefix(device, "/dev/disk/by-id/dm-name-")
	}
	return ok && slices.ContainsFunc(maps, func(m string) bool {
		partition, ok := strings.CutPrefix(name, m)
		delimiter := strings.TrimRight(partition, "0123456789")
		return ok && (partition == "" || delimiter != partition && slices.Contains([]string{"", "p", "-part", "_part"}, delimiter))
	})
}
