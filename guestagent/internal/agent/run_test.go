package agent

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vmprep/vmprep/guestagent/internal/presence"
	"github.com/vmprep/vmprep/guestagent/internal/stage"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	work      = "lock plan install remove payloads:a"
	ending    = "warn unlock eject off"
	wholePrep = work + " " + ending
)

func TestPrep(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		here := "payloads/" + runtime.GOOS + "-" + runtime.GOARCH
		digest := v.insert("1.0.0", protocol.Plan{Platform: 3}, map[string]string{
			here + "/b.pkg": "b", "payloads/windows-386/c.pkg": "c", "payloads/windows-notes/d.pkg": "d", "payloads/e.msi": "e",
		})
		step := func(name string) []Step {
			return []Step{{Name: name, Run: func(context.Context, *Job) error { return v.act(name, func() {}) }}}
		}
		v.sys.BeforeRemoval, v.sys.AfterPayloads = step("before"), step("after")
		v.sys.BootSafety = func(context.Context, *Job) protocol.BootProof { return protocol.BootProof{Reason: "no initramfs"} }
		start := time.Now()
		must(t, v.prep())
		v.wantActs("lock plan install before remove payloads:abd after " + ending)
		if took := time.Since(start); took != 0 {
			t.Errorf("waited %v with nothing to wait for", took)
		}
		r := v.receipt("")
		agent := protocol.Package{Name: protocol.AgentPackage, Version: "1.0.0", Format: protocol.FormatFiles}
		if r.Disc != digest || !r.Resident || r.Boot.Reason != "no initramfs" ||
			!slices.Equal(r.Changes, []string{"installed vmprep-guest 1.0.0", "removed old-tools"}) ||
			!slices.Equal(r.Inventory.Packages, []protocol.Package{agent}) {
			t.Errorf("receipt: %+v", r)
		}
		if left, _ := filepath.Glob(filepath.Join(v.sys.StateDir, stagePrefix+"*")); left != nil {
			t.Errorf("left %v behind", left)
		}
	})
}

func TestResumesAfterAKillAtEveryMoment(t *testing.T) {
	for act := range strings.FieldsSeq(wholePrep) {
		for _, moment := range []string{"before " + act, "after " + act} {
			t.Run(moment, func(t *testing.T) {
				withVM(t, func(t *testing.T, v *vm) {
					v.at(moment, die)
					if err := v.prep(); err != errKilled { //nolint:errorlint // It is never wrapped.
						t.Fatalf("the run ended with %v", err)
					}
					first, afresh := v.did(), act == "off"
					v.set(func() { v.acts, v.tray, v.locked = nil, TrayLoaded, false })
					must(t, v.prep())

					second := v.did()
					if v.tools || !strings.HasPrefix(second, "lock") || !strings.HasSuffix(second, ending) {
						t.Errorf("the second run did %q", second)
					}
					// Only the act that was cut short may happen twice.
					for _, once := range []string{"plan", "payloads:a"} {
						if n := strings.Count(first+second, once); n != 1 && (n != 2 || act != once && !afresh) {
							t.Errorf("%s happened %d times: %q, then %q", once, n, first, second)
						}
					}
					if r := v.receipt(""); !r.Resident || !afresh && !slices.Contains(r.Changes, "removed old-tools") {
						t.Errorf("receipt: %+v", r)
					}
				})
			})
		}
	}
}

func TestAFailureUnlocksKeepsTheDiscAndStaysUp(t *testing.T) {
	for act, want := range map[string]string{
		"plan":       "lock unlock",
		"remove":     "lock plan install unlock",
		"payloads:a": "lock plan install remove unlock",
	} {
		withVM(t, func(t *testing.T, v *vm) {
			v.at("before "+act, func() error { return fault.New(RemovalFailed, "no").Then("retry").WithOutput("its words") })
			wantCode(t, v.prep(), RemovalFailed)
			v.wantActs(want)
			if r := v.receipt(RemovalFailed); r.Failure.Output != "its words" {
				t.Errorf("failure: %+v", r.Failure)
			}
			must(t, v.prep())
			if v.receipt(""); !strings.HasPrefix(v.did(), "lock plan") {
				t.Errorf("the next run did not start afresh: %q", v.did())
			}
		})
	}
}

func TestWithoutTheDiscNothingHappens(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		wantCode(t, v.run(t.Context(), Options{Task: protocol.TaskPrep, Disc: protocol.Sum(nil)}), NoDisc)
		v.setTray(TrayEmpty)
		wantCode(t, v.prep(), NoDisc)
		v.wantActs("")
		if presence.Exists(v.sys.StateDir) || v.host.Dials() > 0 {
			t.Error("it wrote its state or dialled the host")
		}

		time.AfterFunc(3*time.Second, func() { v.setTray(TrayLoaded) })
		must(t, v.prep())
	})
}

func TestABadDiscChangesNothing(t *testing.T) {
	for code, spoil := range map[fault.Code]func(*vm){
		protocol.BadDisc:        func(v *vm) { v.disc["payloads/a.pkg"].Data = []byte("x") },
		catalogue.UnknownFamily: func(v *vm) { v.insert("1.0.0", protocol.Plan{Keep: []string{"vmwear"}}, nil) },
		fault.InvalidInput:      func(v *vm) { v.insert("1.0.0", protocol.Plan{}, map[string]string{"catalogue/a.toml": "["}) },
		stage.NoRoom:            func(v *vm) { v.sys.MakeStateDir = func() error { return os.ErrPermission } },
	} {
		withVM(t, func(t *testing.T, v *vm) {
			spoil(v)
			wantCode(t, v.prep(), code)
			v.receipt(code)
			v.wantActs("")
		})
	}
}

func TestTheDiscsCatalogueCanSpareAFamily(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		v.insert("1.0.0", protocol.Plan{}, map[string]string{
			"catalogue/mine.toml": "[[linux]]\nfamily = 'vmware'\non_request = true\n[[windows]]\nfamily = 'vmware'\non_request = true\n",
		})
		must(t, v.prep())
		if p := v.receipt("").Inventory.Packages; len(p) != 2 || p[1].Name != "old-tools" {
			t.Errorf("inventory: %+v", p)
		}
	})
}

func TestOneRunAtATime(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		var second error
		v.at("before remove", func() error {
			second = v.prep()
			return nil
		})
		must(t, v.prep())
		wantCode(t, second, AlreadyRunning)
		v.wantActs(wholePrep)
	})
}

func TestWaits(t *testing.T) {
	later := func(v *vm, d time.Duration, tray Tray) { time.AfterFunc(d, func() { v.setTray(tray) }) }
	lose := func(v *vm, back time.Duration) {
		v.at("after remove", func() error {
			v.setTray(TrayEmpty)
			later(v, back, TrayLoaded)
			return nil
		})
	}
	for name, c := range map[string]struct {
		arrange func(*vm)
		acts    string
		seconds int
		code    fault.Code
	}{
		"for nobody when alone": {func(v *vm) { v.insert("1.0.0", protocol.Plan{WarnSeconds: 90}, nil) }, ending, 0, ""},
		"for other users": {func(v *vm) {
			v.others = true
			v.insert("1.0.0", protocol.Plan{WarnSeconds: 90}, nil)
		}, ending, 90, ""},
		"for no receipt without a channel": {func(v *vm) { v.host.NoDevice = true }, ending, 0, ""},
		"for a host that is away":          {func(v *vm) { v.host.SetAway(true) }, ending, 60, ""},
		"for the host to take the disc":    {func(v *vm) { v.slow = true; later(v, 2*time.Second, TrayEmpty) }, ending, 2, ""},
		"and ejects again if the tray closes": {
			func(v *vm) { v.slow = true; later(v, time.Second, TrayLoaded) }, "warn unlock eject eject off", 20, "",
		},
		"for a disc that another hand took": {func(v *vm) { lose(v, 5*time.Second) }, "warn unlock unlock eject off", 5, ""},
		"and stays up if it never returns":  {func(v *vm) { lose(v, time.Hour) }, "warn unlock unlock", 30, DiscRemoved},
	} {
		t.Run(name, func(t *testing.T) {
			withVM(t, func(t *testing.T, v *vm) {
				c.arrange(v)
				start := time.Now()
				if err := v.prep(); c.code == "" {
					must(t, err)
				} else {
					v.receipt(c.code)
				}
				v.wantActs(work + " " + c.acts)
				if took := int(time.Since(start).Seconds()); took != c.seconds {
					t.Errorf("took %d seconds, want %d", took, c.seconds)
				}
			})
		})
	}
}

func TestStaysUpWhenTheHostSaysSo(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		v.host.Answer = func(m protocol.Message, usual []protocol.Message) []protocol.Message {
			if m.Receipt != nil {
				usual[0].Ack.StayUp = true
			}
			return usual
		}
		v.sys.StayingUp = func(context.Context, *Job) { _ = v.act("undo", func() {}) }
		must(t, v.prep())
		v.wantActs(work + " warn unlock eject undo")
	})
}

type decliner struct {
	shown []protocol.Package
	ended error
}

func (d *decliner) Step(protocol.Step) {}
func (d *decliner) Finish(err error)   { d.ended = err }

func (d *decliner) Confirm(_ context.Context, removing []protocol.Package) (bool, error) {
	d.shown = removing
	return false, nil
}

func TestAPersonCanDecline(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		ui := &decliner{}
		v.sys.UI = ui
		wantCode(t, v.prep(), Cancelled)
		wantCode(t, ui.ended, Cancelled)
		v.wantActs("lock plan unlock")
		if len(ui.shown) != 1 {
			t.Errorf("showed %v", ui.shown)
		}
		must(t, v.run(t.Context(), Options{Task: protocol.TaskPrep, Yes: true}))
	})
}

func TestAnInterruptFailsTheRunButAShutdownDoesNot(t *testing.T) {
	for cause, want := range map[error]state{ErrCancelled: failed, context.Canceled: running} {
		withVM(t, func(t *testing.T, v *vm) {
			ctx, cancel := context.WithCancelCause(t.Context())
			v.at("after remove", func() error {
				cancel(cause)
				return nil
			})
			err := v.run(ctx, Options{Task: protocol.TaskPrep})
			v.wantActs("lock plan install remove unlock")
			if got := readJournal(v.sys.StateDir).State; err == nil || got != want {
				t.Errorf("%v: the journal is %s after %v", cause, got, err)
			}
		})
	}
}

func TestReadsAVersion1Journal(t *testing.T) {
	j := readJournal("testdata/v1")
	now := time.Date(2026, 1, 2, 4, 0, 0, 0, time.UTC)
	next := j.next(j.Disc, protocol.TaskPrep, "", now)
	if !slices.Equal(next.Done, []string{"plan", "install-service", "remove"}) || next.Job != "job-1" || !next.Resident || len(next.Changes) != 2 {
		t.Errorf("resumes as %+v", next)
	}
	if other := j.next(protocol.Sum(nil), protocol.TaskPrep, "", now); other.Done != nil || other.Receipt == j.Receipt {
		t.Errorf("another disc resumes as %+v", other)
	}
	if stale := j.next(j.Disc, protocol.TaskPrep, "", now.AddDate(0, 0, 1)); stale.Done != nil {
		t.Errorf("a day later it resumes as %+v", stale)
	}
}

func TestALaterJournalIsRefusedAndKept(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		const later = `{"version": 2, "done": {}}`
		path := filepath.Join(v.sys.StateDir, journalFile)
		must(t, v.sys.MakeStateDir())
		must(t, os.WriteFile(path, []byte(later), 0o600))
		wantCode(t, v.prep(), BadRecord)
		v.receipt(BadRecord)
		v.wantActs("")
		if got, _ := os.ReadFile(path); string(got) != later {
			t.Errorf("the journal is now %s", got)
		}

		must(t, os.WriteFile(path, []byte(`{"version": 1, "do`), 0o600))
		must(t, v.prep())
	})
}

func TestAnUnreadableManifestIsNotCalledAnotherDisc(t *testing.T) {
	withVM(t, func(t *testing.T, v *vm) {
		digest := v.insert("1.0.0", protocol.Plan{}, nil)
		delete(v.disc, protocol.ManifestPath)
		err := v.run(t.Context(), Options{Task: protocol.TaskPrep, Disc: digest})
		if wantCode(t, err, NoDisc); !strings.Contains(err.Error(), "read vmprep.json") {
			t.Error(err)
		}
	})
}
