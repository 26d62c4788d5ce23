// Package lab runs real guests under a private libvirtd, for the VM tests,
// the demo and the benchmarks. It uses KVM if that daemon can, and never
// touches the machine's own libvirt.
package lab

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"
)

// T is the part of testing.TB that the lab needs. [Main] gives programs one.
type T interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Failed() bool
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
}

// Patience bounds every wait. It is long because a guest may be emulated on
// a busy machine; a passing test never waits it out.
const Patience = 5 * time.Minute

// Must fails t if err is set.
func Must(t T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// Eventually waits until ok reports true.
func Eventually(t T, what string, ok func() bool) {
	t.Helper()
	poll(t, what, 250*time.Millisecond, ok)
}

// Promptly is [Eventually] for a cheap check of a moment that soon passes.
func Promptly(t T, what string, ok func() bool) {
	t.Helper()
	poll(t, what, 2*time.Millisecond, ok)
}

func poll(t T, what string, longest time.Duration, ok func() bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	for pause := time.Millisecond; !ok(); pause = min(4*pause, longest) {
		select {
		case <-ctx.Done():
			t.Fatalf("wait for %s: %v", what, ctx.Err())
		case <-time.After(pause):
		}
	}
}

// TempDir returns a folder that lasts as long as t. Its path is short enough
// for sockets, and QEMU's user can reach it.
func TempDir(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "lab")
	Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	Must(t, os.Chmod(dir, 0o755))
	return dir
}

// Bin returns the path of something that `make build` wrote, as "vmprep".
func Bin(t T, name string) string {
	t.Helper()
	dir, err := os.Getwd()
	Must(t, err)
	for ; dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
	}
	path := filepath.Join(dir, "bin", name)
	if _, err := os.Stat(path); err != nil {
		t.Fatalf("%v; run `make build` first", err)
	}
	return path
}

// Dist returns the one file that `make dist` wrote that matches a glob.
func Dist(t T, pattern string) string {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(Bin(t, "."), "../dist", pattern))
	if len(paths) != 1 {
		t.Fatalf("dist/%s matches %d files; run `make dist` first", pattern, len(paths))
	}
	return paths[0]
}

// Main runs a program's body as a test would be run, and exits.
func Main(body func(T)) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	ok := Scope(ctx, body)
	stop()
	if !ok {
		os.Exit(1)
	}
}

// Scope runs body and then its clean-ups, and reports whether it succeeded.
func Scope(ctx context.Context, body func(T)) bool {
	p := &program{ctx: ctx}
	p.run(func() { body(p) })
	for _, f := range slices.Backward(p.cleanups) {
		p.run(f)
	}
	return !p.failed
}

type program struct {
	ctx      context.Context
	cleanups []func()
	failed   bool
}

// run gives f a goroutine that Fatalf can end.
func (p *program) run(f func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	<-done
}

func (p *program) Helper()                  {}
func (p *program) Context() context.Context { return p.ctx }
func (p *program) Cleanup(f func())         { p.cleanups = append(p.cleanups, f) }
func (p *program) Failed() bool             { return p.failed }

func (p *program) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (p *program) Fatalf(format string, args ...any) {
	p.Logf(format, args...)
	p.failed = true
	runtime.Goexit()
}

// Contains fails t unless text has each of wants.
func Contains(t T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Fatalf("%q is missing from:\n%s", want, text)
		}
	}
}
