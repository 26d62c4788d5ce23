//go:build linux

package selinux

import (
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

const attribute = "security.selinux"

// A label is a security context as it is stored, with any final NUL.
type label string

// labelOf returns "" for a file that has none. It does not follow a link.
func labelOf(name string) label {
	var buffer [4096]byte
	n, err := unix.Lgetxattr(name, attribute, buffer[:])
	// A kernel that has SELinux on and no policy answers with one word.
	if err != nil || strings.Count(string(buffer[:n]), ":") < 2 {
		return ""
	}
	return label(buffer[:n])
}

func (l label) putOn(name string) error {
	if err := unix.Lsetxattr(name, attribute, []byte(l), 0); err != nil {
		return &os.PathError{Op: "label", Path: name, Err: err}
	}
	return nil
}

// Inherit gives a new file the label of its folder, if that has one. A running
// kernel does the same where the policy has no other rule.
func Inherit(name string) error {
	if l := labelOf(path.Dir(name) + "/."); l != "" {
		return l.putOn(name)
	}
	return nil
}
