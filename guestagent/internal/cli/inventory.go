package cli

import (
	"cmp"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/vmprep/vmprep/protocol"
)

// printInventory calls a guest clean only if all of it was read.
func printInventory(out io.Writer, inventory protocol.Inventory) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	switch {
	case len(inventory.Packages) > 0:
		fmt.Fprintln(table, "NAME\tVERSION\tFORMAT\tFAMILY")
	case len(inventory.Unread) == 0:
		fmt.Fprintf(table, "%s has no guest tools that the catalogue knows.\n", inventory.OS)
	}
	for _, p := range inventory.Packages {
		family := cmp.Or(p.Family, "-")
		if note := p.Note(); note != "" {
			family += " (" + note + ")"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", p.Name, cmp.Or(p.Version, "-"), p.Format, family)
	}
	for _, what := range inventory.Unread {
		fmt.Fprintf(table, "Not read: %s.\n", what)
	}
	if len(inventory.Unread) > 0 {
		fmt.Fprintf(table, "%s may have guest tools that are not listed here. Look for them with its own package manager.\n", inventory.OS)
	}
	return table.Flush()
}
