package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/vmprep/vmprep/hostagent/internal/api"
	"github.com/vmprep/vmprep/hostagent/internal/prep"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol/fault"
)

const (
	// patience is how long --wait bears with an agent or libvirt that is away.
	patience = 5 * time.Minute
	// pace keeps a large batch from being listed after every single change.
	pace = 50 * time.Millisecond
)

// A follower keeps a set of answers up to date until all have settled.
type follower struct {
	client  *api.Client
	pending map[vm.ID]*prep.Answer
	view    view
}

// follow shows the jobs' progress, and leaves each one's last status in answers.
func (a *app) follow(cmd *cobra.Command, revision int64, answers []prep.Answer) error {
	f := follower{client: a.client(), pending: map[vm.ID]*prep.Answer{}}
	for i := range answers {
		if answers[i].Refusal == nil {
			f.pending[answers[i].UUID] = &answers[i]
		}
	}
	// Under --json the result has standard output to itself.
	out := cmd.OutOrStdout()
	if a.json {
		out = cmd.ErrOrStderr()
	}
	f.view = newView(out, answers)
	defer f.view.close()
	err := f.run(cmd.Context(), revision)
	if cmd.Context().Err() != nil {
		return fault.New(api.StoppedWaiting, "stopped waiting; the agent carries on with the work").
			Then("see `vmprep list`, or end a prep with `vmprep abort VM`")
	}
	return err
}

func (f *follower) run(ctx context.Context, revision int64) error {
	total, heard := -1, time.Now()
	for len(f.pending) > 0 {
		list, err := f.client.List(ctx, revision)
		away := fault.Is(err, api.Unreachable) || fault.Is(err, vm.Offline)
		switch {
		case err != nil && (!away || ctx.Err() != nil || time.Since(heard) > patience):
			return err
		case err != nil:
			f.view.away(err)
		default:
			revision, heard = list.Revision, time.Now()
			f.apply(list)
			if list.Total != total {
				total = list.Total
				f.dropVanished(ctx)
			}
		}
		if len(f.pending) > 0 {
			select {
			case <-ctx.Done():
			case <-time.After(pace):
			}
		}
	}
	return nil
}

func (f *follower) apply(list prep.Listing) {
	var changed []prep.Status
	names := map[string]bool{}
	for _, s := range list.VMs {
		if answer := f.pending[s.UUID]; answer != nil {
			answer.Status, names[s.Name] = s, true
			changed = append(changed, s)
			if s.State.Settled() {
				delete(f.pending, s.UUID)
			}
		}
	}
	f.view.update(slices.DeleteFunc(list.News, func(n prep.News) bool { return !names[n.VM] }), changed)
}

// dropVanished ends the wait for a VM that was undefined.
func (f *follower) dropVanished(ctx context.Context) {
	all, err := f.client.List(ctx, 0)
	if err != nil {
		return
	}
	gone := maps.Clone(f.pending)
	for _, s := range all.VMs {
		// One that was settled from the first never shows up as a change.
		if answer := gone[s.UUID]; answer != nil && answer.Already && s.State.Settled() {
			answer.Status = s
			delete(f.pending, s.UUID)
		}
		delete(gone, s.UUID)
	}
	for id, answer := range gone {
		answer.State = prep.State(record.Failed)
		answer.Problem = fault.New(vm.NotFound, "the VM was undefined, or left this host").Then("see `virsh list --all`")
		delete(f.pending, id)
	}
}

// summarize reports how each job ended, and fails unless all ended as wanted.
func (a *app) summarize(cmd *cobra.Command, answers []prep.Answer, wanted record.Outcome) error {
	counts := map[string]int{}
	for _, answer := range answers {
		switch {
		case answer.Refusal != nil:
			counts["refused"]++
		case answer.State == prep.State(record.Done) && answer.Health != record.Verified:
			counts["done ("+words(answer.Health)+")"]++
		default:
			counts[words(answer.State)]++
		}
	}
	err := report(a, cmd, answers, func(w io.Writer) {
		var parts []string
		for _, word := range slices.Sorted(maps.Keys(counts)) {
			parts = append(parts, fmt.Sprintf("%d %s", counts[word], word))
		}
		fmt.Fprintln(w, strings.Join(parts, ", "))
	})
	failed := printRefusals(cmd, answers)
	for _, answer := range answers {
		if answer.Refusal == nil && wanted == record.Done {
			printWarnings(cmd.ErrOrStderr(), plain(answer.Name)+": warning", answer.Warnings)
		}
		if answer.Refusal == nil && answer.State != prep.State(wanted) {
			failed = true
			if answer.Problem != nil {
				printFault(cmd.ErrOrStderr(), plain(answer.Name), answer.Problem)
			}
		}
	}
	if failed && err == nil {
		return errReported
	}
	return err
}

func words[S ~string](s S) string { return strings.ReplaceAll(string(s), "_", " ") }
