package protocol

import (
	"fmt"
	"strings"
)

// MaxNICName is Linux's limit on the length of a network card's name.
const MaxNICName = 15

// CheckNICName accepts a name that means the same to udev as to the kernel.
func CheckNICName(name string) error {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-."
	switch {
	case name == "" || len(name) > MaxNICName:
		return fmt.Errorf("the name %q does not have 1 to %d characters", name, MaxNICName)
	case strings.Trim(name, plain) != "":
		return fmt.Errorf("the name %q has more than letters, digits, dots, dashes and underscores", name)
	case strings.Trim(name, "0123456789") == "", strings.Trim(name, ".") == "", name == "lo", name == "all", name == "default":
		return fmt.Errorf("a network card cannot have the name %q", name)
	}
	return nil
}
