package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/vmprep/vmprep/protocol/fault"
)

// report prints v as JSON under --json, and otherwise as text does. Tabs in
// the text separate columns.
func report[T any](a *app, cmd *cobra.Command, v T, text func(w io.Writer)) error {
	if a.json {
		enc := json.NewEncoder(cmd.OutOrStdout())
		enc.SetIndent("", "  ")
		enc.SetEscapeHTML(false)
		return enc.Encode(v)
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	text(w)
	return w.Flush()
}

// printError always tells the person, and under --json the script too.
func (a *app) printError(cmd *cobra.Command, err error) {
	f := fault.From(err)
	printFault(cmd.ErrOrStderr(), "vmprep", f)
	if a.json {
		_ = report(a, cmd, struct {
			Error *fault.Error `json:"error"`
		}{f}, nil)
	}
}

func printFault(w io.Writer, subject string, f *fault.Error) {
	fmt.Fprintf(w, "%s: %s: %s\n", subject, f.Code, f.Cause)
	printOutput(w, f.Output)
	if f.Next != "" {
		fmt.Fprintf(w, "  next: %s\n", f.Next)
	}
}

func printWarnings(w io.Writer, subject string, warnings []fault.Error) {
	for i := range warnings {
		printFault(w, subject, &warnings[i])
	}
}

// printOutput sets another program's words apart from ours.
func printOutput(w io.Writer, output string) {
	for line := range strings.Lines(output) {
		fmt.Fprintf(w, "  | %s\n", strings.TrimRight(line, "\n"))
	}
}
