package cli

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/vmprep/vmprep/hostagent/internal/prep"
	"github.com/vmprep/vmprep/hostagent/internal/statedir"
	"github.com/vmprep/vmprep/protocol"
)

func (a *app) listCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "list",
		Short:   "List the VMs, with their platform versions and preps",
		Example: "  vmprep list",
		GroupID: groupVMs,
		Args:    cobra.NoArgs,
		RunE: run(func(cmd *cobra.Command, _ []string) error {
			list, err := a.client().List(cmd.Context(), 0)
			if err != nil {
				return err
			}
			return report(a, cmd, list.VMs, func(w io.Writer) {
				if len(list.VMs) == 0 {
					fmt.Fprintln(w, "libvirt has no VMs here. `vmprep doctor` shows which libvirt that is.")
					return
				}
				fmt.Fprintln(w, "NAME\tPOWER\tPLATFORM\tSTATE\tDETAIL")
				for _, s := range list.VMs {
					fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\n", plain(s.Name), s.Power, s.PlatformVersion, s.State, detail(s))
				}
			})
		}),
	}
}

// detail is the one thing most worth saying about a VM.
func detail(s prep.Status) string {
	switch {
	case s.Problem != nil:
		return string(s.Problem.Code)
	case !s.NotBefore.IsZero():
		return "until " + when(s.NotBefore)
	case s.Command != "":
		return "needs a command in the guest; see `vmprep status`"
	case s.Updating:
		return "updating its tools"
	case s.UpdateProblem != nil && s.Job == "":
		return "update: " + string(s.UpdateProblem.Code)
	}
	if s.Step == "" && s.Job == "" && len(s.Warnings) > 0 {
		return strings.TrimSpace(words(s.Health) + " with warnings; see `vmprep status`")
	}
	return cmp.Or(s.Step, words(s.Health))
}

func when(t time.Time) string { return t.Local().Format("Mon 2 Jan 15:04 MST") }

// plain keeps a name from breaking a table or driving the terminal.
func plain(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return '?'
	}, s)
}

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "status VM",
		Short:             "Show one VM, and what its prep is waiting for",
		Example:           "  vmprep status web01 --json",
		GroupID:           groupVMs,
		Args:              oneVM,
		ValidArgsFunction: a.completeVMs,
		RunE: run(func(cmd *cobra.Command, args []string) error {
			s, err := a.client().Status(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return report(a, cmd, s, func(w io.Writer) { printStatus(w, s) })
		}),
	}
}

func printStatus(w io.Writer, s prep.Status) {
	row := func(label, value string) {
		if value != "" {
			fmt.Fprintf(w, "%s:\t%s\n", label, value)
		}
	}
	row("Name", plain(s.Name))
	row("Power", string(s.Power))
	row("Platform", fmt.Sprint(s.PlatformVersion))
	row("Auto-update", fmt.Sprint(s.AutoUpdateDrivers))
	row("State", string(s.State))
	row("Progress", string(s.Progress))
	row("Step", s.Step)
	if !s.NotBefore.IsZero() {
		row("Not before", when(s.NotBefore))
	}
	row("Health", string(s.Health))
	row("Channel", s.Channel)
	row("Checkpoint", s.Checkpoint)
	row("Guest", s.Inventory.OS)
	var tools []string
	for _, p := range slices.SortedFunc(slices.Values(s.Inventory.Packages), func(a, b protocol.Package) int { return cmp.Compare(a.Name, b.Name) }) {
		tools = append(tools, strings.TrimSpace(p.Name+" "+p.Version))
	}
	row("Tools", strings.Join(tools, ", "))
	row("Not read", strings.Join(s.Inventory.Unread, ", "))
	printWarnings(w, "\nWarning", s.Warnings)
	if s.Problem != nil {
		printFault(w, "\nProblem", s.Problem)
	}
	if s.UpdateProblem != nil {
		printFault(w, "\nLast update", s.UpdateProblem)
	}
	if s.Command != "" {
		fmt.Fprintln(w)
		printCommand(w, s)
	}
}

func printCommand(w io.Writer, s prep.Status) {
	fmt.Fprintf(w, "Nothing in %s can start the guest agent for you. Run this in the guest:\n", plain(s.Name))
	fmt.Fprintf(w, "  Linux:    %s\n  Windows:  %s  (with the letter of the %s drive)\n", s.Command, s.WindowsCommand, protocol.DiscLabel)
}

func (a *app) logCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "log VM",
		Short:             "Show what vmprep and the guest have done to a VM",
		Example:           "  vmprep log web01",
		GroupID:           groupVMs,
		Args:              oneVM,
		ValidArgsFunction: a.completeVMs,
		RunE: run(func(cmd *cobra.Command, args []string) error {
			entries, err := a.client().Log(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return report(a, cmd, entries, func(w io.Writer) {
				if len(entries) == 0 {
					fmt.Fprintln(w, "vmprep has done nothing to this VM on this host.")
				}
				for _, e := range entries {
					printEntry(w, e.Time.Local().Format(time.DateTime), e)
				}
			})
		}),
	}
}

func printEntry(w io.Writer, prefix string, e statedir.Entry) {
	who := "host "
	if e.Guest {
		who = "guest"
	}
	fmt.Fprintf(w, "%s  %s  %s\n", prefix, who, plain(strings.ReplaceAll(e.Text, "\n", " ")))
	printOutput(w, e.Output)
}
