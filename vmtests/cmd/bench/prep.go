package main

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	golibvirt "github.com/digitalocean/go-libvirt"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func init() {
	benchmarks["prep"] = benchPrep
	benchmarks["restart"] = benchRestart
}

type timedEvent struct {
	vm   string
	kind golibvirt.DomainEventType
	at   time.Time
}

// lifecycle returns a function that waits for a VM's next event of a kind, and
// says when it came.
func (b *bench) lifecycle(host *lab.Host) func(*lab.VM, golibvirt.DomainEventType) time.Time {
	events, err := b.connect(host).LifecycleEvents(context.WithoutCancel(b.Context()))
	lab.Must(b, err)
	timed := make(chan timedEvent, 1000)
	go func() {
		for e := range events {
			timed <- timedEvent{e.Dom.Name, golibvirt.DomainEventType(e.Event), time.Now()}
		}
	}()
	var heard []timedEvent
	return func(vm *lab.VM, kind golibvirt.DomainEventType) time.Time {
		for {
			if i := slices.IndexFunc(heard, func(e timedEvent) bool { return e.vm == vm.Name && e.kind == kind }); i >= 0 {
				at := heard[i].at
				heard = slices.Delete(heard, i, i+1)
				return at
			}
			select {
			case e := <-timed:
				heard = append(heard, e)
			case <-time.After(lab.Patience):
				b.Fatalf("no lifecycle event %d came from %s", kind, vm.Name)
			}
		}
	}
}

// dpkgSpy comes before the real dpkg on the guest agent's path. It tells the
// console when the removal is launched, so its own start counts against vmprep.
const (
	removalMark = "bench: the removal is launched"
	dpkgSpy     = `#!/bin/busybox sh
case " $* " in
*" --simulate "*) ;;
*" --purge "*) echo '` + removalMark + `' >/dev/console ;;
esac
exec /usr/bin/dpkg "$@"
`
)

// whenPrinted yields the time at which text reaches a VM's console.
func (b *bench) whenPrinted(vm *lab.VM, text string) <-chan time.Time {
	at := make(chan time.Time, 1)
	ctx, cancel := context.WithTimeout(b.Context(), lab.Patience)
	go func() {
		defer cancel()
		defer close(at)
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			if strings.Contains(vm.Console(), text) {
				at <- time.Now()
				return
			}
		}
	}()
	return at
}

// benchPrep gives each way a fresh copy of one Debian guest. The two run at the
// same time, a core each, because an emulator's speed drifts from one minute to
// the next by more than the margin.
func benchPrep(b *bench) {
	host := lab.StartHost(b, "")
	await := b.lifecycle(host)
	var bare, ours, ratios [2][]float64 // Until the VM runs again, and until its guest answers.
	var launches, launchRatios []float64
	var resident float64
	for round := range 5 {
		var pair [2]*lab.VM
		for i := range pair {
			pair[i] = host.Define(lab.Guest{
				Name: "guest" + strconv.Itoa(2*round+i), Image: &lab.Debian, QEMUAgent: true,
				Files: map[string][]byte{"/usr/local/sbin/dpkg": []byte(dpkgSpy)}, // apt calls /usr/bin/dpkg.
			})
			pair[i].Virsh("start")
			await(pair[i], golibvirt.DomainEventStarted)
		}
		for _, vm := range pair {
			vm.WaitReady()
			vm.WaitQEMUAgent()
		}
		scripted, prepped := pair[round%2], pair[1-round%2]

		removal := b.whenPrinted(prepped, removalMark)
		began, finished := time.Now(), make(chan time.Time, 1)
		go func() {
			_ = host.Command(b.Context(), "start", prepped.Name, "--wait").Run() // Its status is checked below.
			finished <- time.Now()
		}()
		scripted.Exec("DEBIAN_FRONTEND=noninteractive apt-get purge -y open-vm-tools; (systemctl poweroff &)")
		await(scripted, golibvirt.DomainEventStopped)
		scripted.Virsh("start")
		scripted.WaitQEMUAgent()
		answered := time.Now()
		for i, ends := range [][2]time.Time{
			{await(scripted, golibvirt.DomainEventStarted), await(prepped, golibvirt.DomainEventStarted)},
			{answered, <-finished},
		} {
			theirs, mine := ends[0].Sub(began).Seconds(), ends[1].Sub(began).Seconds()
			bare[i], ours[i], ratios[i] = append(bare[i], theirs), append(ours[i], mine), append(ratios[i], mine/theirs)
		}
		if s := host.Status(prepped); s.State != "done" || s.Health != "verified" {
			b.Fatalf("the prep ended as %+v", s)
		}
		launched, ok := <-removal
		if !ok {
			b.Fatalf("the console of %s does not show the removal's launch", prepped.Name)
		}
		launch := launched.Sub(began).Seconds()
		launches, launchRatios = append(launches, launch), append(launchRatios, launch/bare[0][round])

		for _, vm := range pair {
			vm.WaitReady()
			vm.Exec("! dpkg -s open-vm-tools")
		}
		kib, err := strconv.ParseFloat(prepped.Exec(`sleep 3; awk '/VmRSS/ {print $2}' /proc/$(pidof vmprep-guest)/status`), 64)
		lab.Must(b, err)
		resident = max(resident, kib/1024)
		for _, vm := range pair {
			vm.Virsh("destroy")
		}
	}
	for i, until := range []string{"until the VM runs again", "until the guest answers"} {
		b.note("bare script, "+until, median(bare[i]), "s")
		b.note("vmprep, "+until, median(ours[i]), "s")
		b.note("vmprep against the script, best round", slices.Min(ratios[i]), "x")
		b.note("vmprep against the script, worst round", slices.Max(ratios[i]), "x")
		b.atMost("vmprep against the script, median", median(ratios[i]), 1.15, "x")
	}
	b.note("vmprep, until the package manager is launched", median(launches), "s")
	b.atMost("that against the script's shorter time, median", 100*median(launchRatios), 7, "%")
	b.atMost("idle guest agent, resident", resident, 15, "MiB")

	agents, _ := filepath.Glob(lab.Bin(b, "guest") + "/*/*")
	for _, path := range agents {
		info, err := os.Stat(path)
		lab.Must(b, err)
		b.atMost("guest agent on disk, "+filepath.Base(filepath.Dir(path)), float64(info.Size())/(1<<20), 8, "MiB")
	}
}

// benchRestart times the host's own work: from libvirt's word that the VM has
// stopped, heard on a connection of the benchmark's, until the agent calls start.
func benchRestart(b *bench) {
	host := lab.StartHost(b, "")
	await := b.lifecycle(host)
	var fromStop, fromShutdown []float64
	for round := range 9 {
		vm := host.Boot(lab.Guest{Name: "guest" + strconv.Itoa(round)})
		host.Vmprep("start", vm.Name)
		vm.Spawn(lab.Eject + "; sleep 1; poweroff -f")
		shutdown, stopped := await(vm, golibvirt.DomainEventShutdown), await(vm, golibvirt.DomainEventStopped)
		host.WaitStatus(vm, "done")

		type entry struct {
			Time time.Time `json:"time"`
			Text string    `json:"text"`
		}
		var log []entry
		lab.Must(b, json.Unmarshal([]byte(host.Vmprep("log", vm.Name, "--json")), &log))
		called := log[slices.IndexFunc(log, func(e entry) bool { return e.Text == "starting the VM" })].Time
		fromStop = append(fromStop, called.Sub(stopped).Seconds()*1000)
		fromShutdown = append(fromShutdown, called.Sub(shutdown).Seconds()*1000)
		vm.Virsh("destroy")
	}
	b.note("from the guest's request, while libvirt ends QEMU", median(fromShutdown), "ms")
	b.note("from the VM being off to the start call, median", median(fromStop), "ms")
	b.atMost("the same, slowest of 9", slices.Max(fromStop), 100, "ms")
}
