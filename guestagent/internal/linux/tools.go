//go:build linux

package linux

import (
	"cmp"
	"context"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe"
	"github.com/vmprep/vmprep/guestagent/internal/linux/packages"
)

// tools removes the old tools, and sees that the guest still boots afterwards.
type tools struct{ *packages.System }

func (t tools) Remove(ctx context.Context, job *agent.Job) error {
	guest := bootsafe.For(job, bootsafe.Facts{})
	if t.MayRebuildInitramfs(ctx, job.Catalogue) {
		if err := guest.SaveImages(ctx); err != nil {
			return err
		}
	}
	err := t.System.Remove(ctx, job)
	// An uninstaller that failed, or was cancelled, may have done its harm first.
	return cmp.Or(guest.CheckImages(context.WithoutCancel(ctx)), err)
}
