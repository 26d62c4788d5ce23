package agent

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
	"testing/synctest"

	"github.com/vmprep/vmprep/guestagent/internal/link/linktest"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A vm is a guest whose every act is recorded, and can fail or be its last.
// It is its own drive, lock, tools, power and service manager.
type vm struct {
	t    *testing.T
	sys  *System
	host *linktest.Host
	// on is called around each act, as "before remove" and "after remove".
	on     func(moment string) error
	others bool // Someone else is logged in.
	slow   bool // The host leaves an ejected disc where it is.

	mu      sync.Mutex
	acts    []string
	disc    fstest.MapFS
	tray    Tray
	locked  bool
	tools   bool
	held    bool
	resumed bool          // As the payloads were last told.
	moved   chan struct{} // Closed when held changes.
}

func withVM(t *testing.T, test func(*testing.T, *vm)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		v := &vm{t: t, host: &linktest.Host{}, tools: true, moved: make(chan struct{})}
		dir := filepath.Join(t.TempDir(), "state")
		v.sys = &System{
			Name: func() string { return "Test OS" }, StateDir: dir, Self: "absent",
			MakeStateDir: func() error { return os.MkdirAll(dir, 0o700) },
			Drives:       func() ([]Drive, error) { return []Drive{otherDrive{}, v}, nil },
			Channel:      v.host, RunLock: v, Tools: v, Payloads: payloads{v}, Power: v, Service: v, Processes: v,
		}
		v.insert("1.0.0", protocol.Plan{}, nil)
		test(t, v)
	})
}

// insert makes a disc whose agent is a script that knows its release.
func (v *vm) insert(release string, plan protocol.Plan, more map[string]string) protocol.Digest {
	files := map[string]string{protocol.AgentPath(runtime.GOOS, runtime.GOARCH): agentScript(release), "payloads/a.pkg": "a"}
	maps.Copy(files, more)
	m := protocol.Manifest{Version: protocol.ManifestVersion, Agent: release, Plan: plan}
	disc := fstest.MapFS{}
	for _, path := range slices.Sorted(maps.Keys(files)) {
		data := []byte(files[path])
		disc[path] = &fstest.MapFile{Data: data}
		m.Files = append(m.Files, protocol.File{Path: path, Size: int64(len(data)), SHA256: protocol.Sum(data)})
	}
	text, _ := json.Marshal(m)
	disc[protocol.ManifestPath] = &fstest.MapFile{Data: text}
	v.set(func() { v.disc, v.tray = disc, TrayLoaded })
	return protocol.Sum(text)
}

func agentScript(release string) string { return "#!/bin/sh\necho vmprep-guest " + release + "\n" }

func (v *vm) set(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f()
}

func (v *vm) setTray(tray Tray) { v.set(func() { v.tray = tray }) }

func (v *vm) act(name string, effect func()) error {
	if v.on != nil {
		if err := v.on("before " + name); err != nil {
			return err
		}
	}
	v.set(func() {
		v.acts = append(v.acts, name)
		effect()
	})
	if v.on != nil {
		return v.on("after " + name)
	}
	return nil
}

// at calls f the first time that a moment comes.
func (v *vm) at(moment string, f func() error) {
	v.on = func(m string) error {
		if m != moment {
			return nil
		}
		moment = ""
		return f()
	}
}

var errKilled = errors.New("killed")

// die ends the run as a kill would: nothing more happens but that its lock and
// its channel are let go.
func die() error {
	runtime.Goexit()
	return nil
}

func (v *vm) run(ctx context.Context, o Options) error {
	o.Out = io.Discard
	err, ended := errKilled, make(chan struct{})
	go func() {
		defer close(ended)
		err = Run(ctx, v.sys, o)
	}()
	<-ended
	return err
}

func (v *vm) prep() error { return v.run(v.t.Context(), Options{Task: protocol.TaskPrep}) }

func (v *vm) did() (acts string) {
	v.set(func() { acts = strings.Join(v.acts, " ") })
	return acts
}

func (v *vm) wantActs(want string) {
	v.t.Helper()
	if got := v.did(); got != want {
		v.t.Errorf("the guest did %q\nwant %q", got, want)
	}
	v.set(func() { v.acts = nil })
}

// receipt returns the latest one, which must have a code, or none for success.
func (v *vm) receipt(code fault.Code) protocol.Receipt {
	v.t.Helper()
	for _, m := range slices.Backward(v.host.Heard()) {
		if r := m.Receipt; r != nil {
			if r.Failure == nil && code != "" || r.Failure != nil && r.Failure.Code != code {
				v.t.Fatalf("the receipt's failure is %+v, want %q", r.Failure, code)
			}
			return *r
		}
	}
	v.t.Fatal("the host has no receipt")
	return protocol.Receipt{}
}

// otherDrive panics if it is locked or ejected.
type otherDrive struct{ Drive }

func (otherDrive) Open() (Volume, error) { return nil, errors.New("another disc") }

type volume struct{ fs.FS }

func (volume) Close() error { return nil }

func (v *vm) Open() (Volume, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.tray != TrayLoaded {
		return nil, errors.New("no disc")
	}
	return volume{v.disc}, nil
}

func (v *vm) Tray() (tray Tray, _ error) {
	v.set(func() { tray = v.tray })
	return tray, nil
}

func (v *vm) Lock() error   { return v.act("lock", func() { v.locked = true }) }
func (v *vm) Unlock() error { return v.act("unlock", func() { v.locked = false }) }

func (v *vm) Eject() error {
	return v.act("eject", func() {
		if v.tray = TrayEmpty; v.slow {
			v.tray = TrayOpen
		}
	})
}

func (v *vm) Acquire() (func(), error) {
	if !v.hold(true) {
		return nil, ErrLocked
	}
	return func() { v.hold(false) }, nil
}

func (v *vm) hold(held bool) (changed bool) {
	v.set(func() {
		changed, v.held = v.held != held, held
		close(v.moved)
		v.moved = make(chan struct{})
	})
	return changed
}

func (v *vm) Wait(ctx context.Context, want bool) error {
	for {
		v.mu.Lock()
		held, moved := v.held, v.moved
		v.mu.Unlock()
		if held == want {
			return nil
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (v *vm) Scan(_ context.Context, c catalogue.Catalogue) (found []protocol.Package, _ error) {
	if v.tools && slices.Contains(c.Names(), "vmware") {
		found = []protocol.Package{{Name: "old-tools", Family: "vmware"}}
	}
	return found, nil
}

func (v *vm) Plan(ctx context.Context, job *Job) ([]protocol.Package, error) {
	found, _ := v.Scan(ctx, job.Catalogue)
	return found, v.act("plan", func() {})
}

func (v *vm) Remove(ctx context.Context, job *Job) error {
	if found, _ := v.Scan(ctx, job.Catalogue); found == nil {
		for _, p := range job.Planned {
			job.Changed("removed " + p.Name)
		}
		return nil
	}
	err := v.act("remove", func() {
		if v.tools = false; !v.locked {
			v.t.Error("the drive is not locked during the removal")
		}
	})
	if err == nil {
		job.Changed("removed old-tools")
	}
	return err
}

type payloads struct{ *vm }

func (payloads) Wants(path string) bool { return strings.HasSuffix(path, ".pkg") }

func (payloads) Installed(context.Context, *Job) ([]protocol.Package, error) { return nil, nil }

func (p payloads) Install(_ context.Context, job *Job) error {
	p.set(func() { p.resumed = job.Resumed })
	var contents []byte
	for _, path := range job.Payloads {
		data, _ := os.ReadFile(path)
		contents = append(contents, data...)
	}
	return p.act("payloads:"+string(contents), func() {})
}

func (v *vm) Warn(context.Context, string) bool {
	_ = v.act("warn", func() {})
	return v.others
}

func (v *vm) Off(context.Context) error    { return v.act("off", func() {}) }
func (v *vm) Reboot(context.Context) error { return v.act("reboot", func() {}) }

func (v *vm) Program() string { return filepath.Join(v.sys.StateDir, "..", "installed") }

func (v *vm) Install(_ context.Context, from string) error {
	if from == "" {
		return v.act("register", func() {})
	}
	return v.act("install", func() { must(v.t, stage.Install(v.Program(), from)) })
}

// Restart starts any agent but one that calls itself broken.
func (v *vm) Restart(context.Context) error {
	return v.act("restart", func() {
		if script, _ := os.ReadFile(v.Program()); !strings.Contains(string(script), "broken") {
			must(v.t, os.WriteFile(filepath.Join(v.sys.StateDir, startedFile), nil, 0o600))
		}
	})
}

func (v *vm) Uninstall(context.Context) error { return errors.ErrUnsupported }
func (v *vm) Detach(string, ...string) error  { return errors.ErrUnsupported }

func (v *vm) Host(context.Context, func(context.Context, io.Writer) error) error {
	return errors.ErrUnsupported
}

func (v *vm) Run(ctx context.Context, _ string, args ...string) error {
	flags := make(map[string]string)
	for _, arg := range args {
		name, value, _ := strings.Cut(arg, "=")
		flags[name] = value
	}
	return v.run(ctx, Options{Task: protocol.Task(flags["--task"]), Disc: protocol.Digest(flags["--disc"]), Job: flags["--job"], Yes: true})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, err error, code fault.Code) {
	t.Helper()
	if !fault.Is(err, code) || fault.From(err).Next == "" {
		t.Fatalf("got %v, want %s with advice", err, code)
	}
}
