//go:build linux

package selinux

import (
	"context"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol/fault"
)

// labelByPolicy has the guest's own setfiles label some files, which must be
// sorted, and succeeds only if each then has a label.
func labelByPolicy(ctx context.Context, fileContexts string, files []string) error {
	if len(files) == 0 {
		return nil
	}
	if _, err := os.Stat(fileContexts); err != nil {
		return fmt.Errorf("find the guest's policy: %w", err)
	}
	if err := setfiles(ctx, fileContexts, outermost(files)); err != nil {
		return err
	}
	left := slices.DeleteFunc(slices.Clone(files), func(name string) bool { return labelOf(name) != "" })
	for batch := range slices.Chunk(left, 256) {
		if err := inheritWhereExempt(ctx, fileContexts, batch); err != nil {
			return err
		}
	}
	return nil
}

// outermost leaves out each file whose folder is listed too.
func outermost(sorted []string) []string {
	return slices.DeleteFunc(slices.Clone(sorted), func(name string) bool {
		_, listed := slices.BinarySearch(sorted, path.Dir(name))
		return listed && name != "/"
	})
}

// setfiles is used because restorecon does nothing while SELinux is off.
func setfiles(ctx context.Context, fileContexts string, files []string) error {
	const list = "/run/vmprep-labels" // On the scratch VM's tmpfs.
	if err := os.WriteFile(list, []byte(strings.Join(files, "\x00")+"\x00"), 0o600); err != nil {
		return err
	}
	defer os.Remove(list)
	args := []string{"-m", "-q", "-0", "-f", list, fileContexts}
	// Without -m it may pass over filesystems that the kernel does not label.
	// Releases before 2.6, such as RHEL 7's, do not know that option.
	out, err := program.New("setfiles", args...).Run(ctx)
	if err != nil && strings.Contains(out, "invalid option") {
		_, err = program.New("setfiles", args[1:]...).Run(ctx)
	}
	return withLastLine(err)
}

// inheritWhereExempt deals with files that setfiles left alone. That is right
// only where the policy says <<none>>, as it does for /var/tmp.
func inheritWhereExempt(ctx context.Context, fileContexts string, files []string) error {
	out, err := program.New("matchpathcon", append([]string{"-n", "-N", "-f", fileContexts}, files...)...).Query(ctx)
	if err != nil {
		return fmt.Errorf("setfiles gave %s no label, and %w", files[0], withLastLine(err))
	}
	answers := strings.Fields(out)
	for i, name := range files {
		if len(answers) != len(files) || answers[i] != "<<none>>" {
			return fmt.Errorf("setfiles gave %s no label", name)
		}
		if err := Inherit(name); err != nil {
			return err
		}
	}
	return nil
}

// withLastLine adds a program's reason, since a warning carries no output.
func withLastLine(err error) error {
	if err == nil || fault.From(err).Output == "" {
		return err
	}
	out := fault.From(err).Output
	return fmt.Errorf("%w (%s)", err, out[strings.LastIndexByte(out, '\n')+1:])
}
