// Package initramfs reads an initramfs as the kernel unpacks it: a series of
// cpio archives, the last of which may be compressed. It trusts no listing
// tool, so an image that is cut short is an error and not a shorter list.
package initramfs

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"path"
	"strconv"
	"strings"
)

// Limits far above any real image's needs.
const (
	maxFiles    = 200_000
	maxName     = 4096
	maxKept     = 1 << 20
	maxUnpacked = 8 << 30
)

// A Filter runs a program from in to out, and returns when it has ended. It is
// called on the caller's goroutine, whose thread alone may be in the guest's root.
type Filter func(in io.Reader, out io.Writer, argv ...string) error

// Files maps each path in an image, without a leading slash or usr/, to its
// contents if they were asked for.
type Files map[string]string

// Has reports whether the image holds a path.
func (f Files) Has(name string) bool {
	_, ok := f[name]
	return ok
}

// programs unpack the formats that the standard library does not. A guest has
// the one that it packed its image with.
var programs = []struct {
	magic string
	argv  []string
}{
	{"\x28\xb5\x2f\xfd", []string{"zstd", "-dc"}},
	{"\xfd7zXZ\x00", []string{"xz", "-dc"}},
	{"\x5d\x00\x00", []string{"xz", "-dc", "--format=lzma"}},
	{"\x02\x21\x4c\x18", []string{"lz4", "-dc"}},
	{"\x89LZO", []string{"lzop", "-dc"}},
}

// Read lists an image, with the contents of the files that keep selects.
func Read(image io.Reader, keep func(path string) bool, filter Filter) (Files, error) {
	r := reader{files: Files{}, keep: keep}
	in := bufio.NewReader(image)
	more, err := r.archives(in)
	if more {
		err = r.compressed(in, filter)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errors.New("it is cut short")
	}
	if err != nil {
		return nil, err
	}
	return r.files, nil
}

type reader struct {
	files Files
	keep  func(string) bool
}

// archives reads uncompressed archives, and reports whether something else
// follows them.
func (r reader) archives(in *bufio.Reader) (more bool, err error) {
	for {
		next, err := in.Peek(1)
		switch {
		case errors.Is(err, io.EOF):
			return false, nil
		case err != nil:
			return false, err
		case next[0] == 0:
			_, err = in.Discard(1)
		case next[0] == '0':
			err = r.archive(in)
		default:
			return true, nil
		}
		if err != nil {
			return false, err
		}
	}
}

func (r reader) compressed(in *bufio.Reader, filter Filter) error {
	head, _ := in.Peek(8) // A short head matches nothing, or fails below.
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		unpacked, err := gzip.NewReader(in)
		if err != nil {
			return err
		}
		return r.unpacked(unpacked)
	case bytes.HasPrefix(head, []byte("BZh")):
		return r.unpacked(bzip2.NewReader(in))
	}
	for _, p := range programs {
		if !bytes.HasPrefix(head, []byte(p.magic)) {
			continue
		}
		unpacked, w := io.Pipe()
		done := make(chan error)
		go func() {
			err := r.unpacked(unpacked)
			unpacked.Close()
			done <- err
		}()
		w.CloseWithError(filter(in, w, p.argv...))
		return <-done
	}
	return fmt.Errorf("it holds data in an unknown format, starting % x", head)
}

func (r reader) unpacked(in io.Reader) error {
	more, err := r.archives(bufio.NewReader(io.LimitReader(in, maxUnpacked)))
	if more {
		return errors.New("it unpacks to something other than a cpio archive")
	}
	return err
}

// archive reads one archive in cpio's "newc" format, up to its trailer.
func (r reader) archive(in *bufio.Reader) error {
	const (
		headerSize = 110
		fileSizeAt = 54
		nameSizeAt = 94
	)
	for len(r.files) < maxFiles {
		var header [headerSize]byte
		if _, err := io.ReadFull(in, header[:]); err != nil {
			return err
		}
		size, sizeErr := strconv.ParseUint(string(header[fileSizeAt:][:8]), 16, 32)
		nameSize, nameErr := strconv.ParseUint(string(header[nameSizeAt:][:8]), 16, 32)
		if magic := string(header[:6]); magic != "070701" && magic != "070702" ||
			sizeErr != nil || nameErr != nil || nameSize > maxName {
			return errors.New("its cpio archive is damaged")
		}
		padded := make([]byte, align(headerSize+nameSize)-headerSize)
		if _, err := io.ReadFull(in, padded); err != nil {
			return err
		}
		name, _, _ := strings.Cut(string(padded), "\x00")
		if name == "TRAILER!!!" {
			return nil
		}
		name = strings.TrimPrefix(path.Clean("/" + name)[1:], "usr/")

		var contents strings.Builder
		out := io.Discard
		if r.keep(name) {
			if size > maxKept {
				return fmt.Errorf("its %s is over %d MiB", name, maxKept>>20)
			}
			out = &contents
		}
		if _, err := io.CopyN(out, in, int64(align(size))); err != nil {
			return err
		}
		r.files[name] = contents.String()[:min(uint64(contents.Len()), size)]
	}
	return fmt.Errorf("it holds over %d files", maxFiles)
}

func align(n uint64) uint64 { return (n + 3) &^ 3 }
