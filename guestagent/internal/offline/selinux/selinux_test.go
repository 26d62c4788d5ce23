//go:build linux

package selinux

import (
	"slices"
	"testing"
)

func TestParseConfig(t *testing.T) {
	for text, want := range map[string]config{
		"# SELINUX=disabled\nSELINUX=enforcing\nSELINUXTYPE=default \n": {false, "default"},
		"SELINUX=permissive\r\nSELINUXTYPE=\"mls\" # Ours.\r\n":         {false, "mls"},
		"  SELINUX=Disabled\n": {true, "targeted"},
		"":                     {false, "targeted"},
	} {
		if got := parseConfig(text); got != want {
			t.Errorf("%q: got %v, want %v", text, got, want)
		}
	}
}

func TestOutermost(t *testing.T) {
	got := outermost([]string{"/a", "/a-b", "/a/b", "/a/b/c", "/d/e"})
	if want := []string{"/a", "/a-b", "/d/e"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
