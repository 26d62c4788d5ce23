package lazyregexp

import (
	"os"
	"testing"
)

func panics(f func()) (did bool) {
	defer func() { did = recover() != nil }()
	f()
	return false
}

func TestAPatternIsCompiledAtFirstUseExceptInTests(t *testing.T) {
	if !panics(func() { New("(") }) {
		t.Error("a test program accepted a faulty pattern")
	}
	defer func(args []string) { os.Args = args }(os.Args)
	os.Args = []string{"vmprep-guest"}
	if faulty := New("("); !panics(func() { faulty.MatchString("") }) {
		t.Error("a faulty pattern was used")
	}
	if got := New(`\d+`).FindString("sda12"); got != "12" {
		t.Errorf("got %q", got)
	}
}
