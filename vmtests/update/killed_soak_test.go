//go:build soak

package update

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// A stage is a part of an upgrade from release 1 to 2. Each cut is timed from
// the start of its own stage, so that a slow machine leaves no stage out.
type stage struct {
	name string
	// cuts is its share of every ten.
	cuts   int
	finish func(*machine)
	// confirmed says that release 2 has passed its trial.
	confirmed bool
}

var stages = []stage{
	{name: "applying", cuts: 4, finish: func(m *machine) { m.expect("is staged") }},
	{name: "going down", cuts: 1, finish: func(m *machine) { m.grubStarts("2") }},
	{name: "on trial", cuts: 4, finish: func(m *machine) { m.runs("2") }},
	{name: "confirmed", cuts: 1, finish: func(m *machine) { m.keptEverything("2") }, confirmed: true},
}

// atOnce is how many machines run together, both when the stages are timed and
// when they are cut.
const atOnce = 2

func TestSoakKilledHost(t *testing.T) {
	base := installed(t, newPublisher(t), "1")
	base.cutPower()
	spans := timeStages(t, base)

	var deck []int
	for i, s := range stages {
		for range s.cuts {
			deck = append(deck, i)
		}
	}
	running := make(chan struct{}, atOnce)
	for seed := range 50 {
		t.Run(fmt.Sprintf("seed%02d", seed), func(t *testing.T) {
			t.Parallel()
			running <- struct{}{}
			t.Cleanup(func() { <-running })

			m, at := base.clone(t), deck[seed%len(deck)]
			m.powerOn()
			m.comesUp("1")
			m.startUpgrade()
			for _, s := range stages[:at] {
				s.finish(m)
			}
			moment := time.Duration(rand.New(rand.NewPCG(uint64(seed), 0)).Float64() * float64(spans[at]))
			<-time.After(moment)
			m.checkRunning("the cut")
			m.cutPower()
			m.step(fmt.Sprintf("killed %.1f s into %.1f s of %q", moment.Seconds(), spans[at].Seconds(), stages[at].name))
			m.recovers(stages[at].confirmed)
		})
	}
}

func timeStages(t *testing.T, base *machine) (spans []time.Duration) {
	var machines [atOnce]*machine
	for i := range machines {
		machines[i] = base.clone(t)
	}
	all := func(do func(*machine)) time.Duration {
		began := time.Now()
		for _, m := range machines {
			do(m)
		}
		return time.Since(began)
	}
	all(func(m *machine) { m.powerOn() })
	all(func(m *machine) { m.comesUp("1") })
	all((*machine).startUpgrade)
	for _, s := range stages {
		spans = append(spans, all(s.finish))
	}
	all((*machine).cutPower)
	return spans
}

func (m *machine) startUpgrade() {
	m.awaitNetwork()
	m.press(fmt.Sprintf("vmprep update apply %s --restart now 2>&1 | cat\r", bundleURL("2")))
}

// recovers holds a host to what its console had promised before the cut, and
// then takes it to release 2.
func (m *machine) recovers(confirmed bool) {
	console, err := os.ReadFile(m.log)
	lab.Must(m.t, err)
	_, since, staged := strings.Cut(string(console), "is staged")
	// GRUB notes the try after it shows the menu, and before it starts the release.
	untried := staged && !strings.Contains(since, "Try release 2")
	tried := strings.Contains(since, "vmprep: starting release 2")

	m.powerOn()
	release := m.expect(`vmprep: starting release (\S+) from`)[1]
	if (untried || confirmed) && release != "2" {
		m.fail("the cut lost release 2, which was staged and had not failed a trial")
	}
	history := m.runs(release).History
	last, onTrial := history[len(history)-1], m.run("grep -c vmprep.trial /proc/cmdline || true") == "1"
	m.step(fmt.Sprintf("came back at release %s, on trial: %t; the history ends with %s %s", release, onTrial, last.Action, last.Error.Code))
	switch {
	case tried && onTrial:
		m.fail("release 2 was tried twice")
	case tried && release == "1" && last.Action != "fell-back":
		m.fail("the history ends with %+v, want the fallback", last)
	}
	m.run("vmprep host verify")
	m.keptEverything(release)
	if release == "1" {
		m.apply("2", "--restart now")
		m.comesUp("2")
		m.keptEverything("2")
	}
}
