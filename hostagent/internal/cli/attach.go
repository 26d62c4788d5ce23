package cli

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/vmprep/vmprep/hostagent/internal/attach"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/protocol/atomicfile"
	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/textfile"
)

func (a *app) attachCommand() *cobra.Command {
	var req attach.Request
	var minimal, full, force bool
	cmd := &cobra.Command{
		Use:   "attach DOMAIN.xml",
		Short: "Check an arriving VM against this host, update it if asked, and define it",
		Long: `Compare a stopped VM's guest agent, payloads and other hypervisors' tools with
this host's, and define the VM if they match. With -u or -U, first update them in
a scratch VM: all of it reaches the disks, or none. The file is any libvirt
domain XML, or - for standard input.`,
		Example: "  vmprep attach -n web01.xml\n  vmprep attach -u --platform 3 web01.xml",
		GroupID: groupVMs,
		Args: func(_ *cobra.Command, args []string) error {
			switch {
			case len(args) != 1:
				return usagef("name one file of domain XML")
			case req.Platform != 0 && !minimal && !full:
				return usagef("--platform needs -u or -U")
			}
			return nil
		},
		RunE: run(func(cmd *cobra.Command, args []string) (err error) {
			switch {
			case full:
				req.Mode = attach.Full
			case minimal:
				req.Mode = attach.Min
			case force:
				req.Mode = attach.Force
			}
			if req.Definition, err = readText(cmd, args[0]); err != nil {
				return err
			}
			return a.attach(cmd, req)
		}),
	}
	f := cmd.Flags()
	f.BoolVarP(&req.DryRun, "dry-run", "n", false, "compare, and change nothing")
	f.BoolVarP(&minimal, "update", "u", false, "remove other hypervisors' tools, and install this host's versions")
	f.BoolVarP(&full, "update-all", "U", false, "as -u, and also install the payloads that the guest has never had")
	f.BoolVarP(&force, "force", "F", false, "define the VM without comparing")
	f.IntVar(&req.Platform, "platform", 0, "with -u or -U, also raise the hardware to this `version`")
	cmd.MarkFlagsMutuallyExclusive("update", "update-all", "force")
	return cmd
}

// readText reads a file that a person wrote, or for - standard input.
func readText(cmd *cobra.Command, path string) (string, error) {
	if path != "-" {
		return textfile.Read(path)
	}
	data, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), textfile.MaxSize+1))
	if err != nil {
		return "", err
	}
	return textfile.Decode("standard input", data)
}

func (a *app) attach(cmd *cobra.Command, req attach.Request) error {
	r, err := a.client().Attach(cmd.Context(), req, func(step string) {
		if !a.json {
			fmt.Fprintln(cmd.ErrOrStderr(), plain(step))
		}
	})
	if err != nil {
		return err
	}
	if err := report(a, cmd, r, func(w io.Writer) { printAttach(w, r) }); err != nil || r.Error == nil {
		return err
	}
	printFault(cmd.ErrOrStderr(), "vmprep", r.Error)
	return errReported
}

// attachOutcomes says each outcome, and then how a dry run foresees it.
var attachOutcomes = map[attach.Outcome][2]string{
	attach.Attached: {"attached", "would be attached as it is"},
	attach.Updated:  {"updated and attached", "would be updated and attached"},
	attach.Queued:   {"attached, but not yet updated", "would be attached, and updated later"},
}

func printAttach(w io.Writer, r attach.Report) {
	if len(r.Packages) > 0 {
		fmt.Fprintln(w, "PACKAGE\tGUEST\tHOST\tVERDICT")
	}
	for _, row := range r.Packages {
		verdict := string(row.Verdict)
		if row.Note != "" {
			verdict += " (" + plain(row.Note) + ")"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", plain(row.Package), plain(cmp.Or(row.Guest, "-")), plain(cmp.Or(row.Host, "-")), verdict)
	}
	say := func(lines ...string) {
		for _, line := range lines {
			fmt.Fprintf(w, "%s: %s\n", plain(r.Name), plain(line))
		}
	}
	say(r.Changes...)
	say(r.Notes...)
	printWarnings(w, plain(r.Name)+": warning", r.Warnings)
	if words, ok := attachOutcomes[r.Outcome]; ok && r.DryRun {
		say(words[1])
	} else if ok {
		say(fmt.Sprintf("%s, at platform %d", words[0], r.PlatformVersion))
	}
}

func (a *app) detachCommand() *cobra.Command {
	var output string
	var dryRun bool
	cmd := &cobra.Command{
		Use:   "detach VM -o DOMAIN.xml",
		Short: "Write out a stopped VM with its inventory, and undefine it",
		Long: `Write a stopped VM's definition to a file, with its platform version and an
inventory of its host-dependent packages, and then undefine it. Its disks, NVRAM
and TPM state stay where they are. The file can hold passwords.`,
		Example:           "  vmprep detach web01 -o web01.xml",
		GroupID:           groupVMs,
		Args:              oneVM,
		ValidArgsFunction: a.completeVMs,
		RunE: run(func(cmd *cobra.Command, args []string) error {
			// Only a file can be synced before the VM is forgotten.
			if output == "" || output == "-" {
				return usagef("name the file to write with -o")
			}
			e, err := a.client().Export(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if err := checkReplaceable(output, e.UUID); err != nil {
				return err
			}
			if err := atomicfile.Write(output, []byte(e.Definition+"\n"), 0o600); err != nil {
				return fault.New(fault.InvalidInput, "%w", err).Then("check the folder and its permissions; the VM is still defined")
			}
			if !dryRun {
				if err := a.client().Detach(cmd.Context(), e); err != nil {
					return err
				}
			}
			return a.reportDetach(cmd, e, output, !dryRun)
		}),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "the `file` to write")
	cmd.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "only write the file")
	return cmd
}

// checkReplaceable lets a detach overwrite only an empty file or an earlier
// definition of the same VM. Any other may be a disk, or all that is left of another VM.
func checkReplaceable(path string, id vm.ID) error {
	info, err := os.Stat(path)
	if err != nil {
		return nil //nolint:nilerr // Nothing is there to lose, and the write reports any other cause.
	}
	if info.Mode().IsRegular() {
		var old struct {
			XMLName xml.Name `xml:"domain"`
			UUID    vm.ID    `xml:"uuid"`
		}
		text, err := textfile.Read(path)
		if err == nil && (text == "" || xml.Unmarshal([]byte(text), &old) == nil && old.UUID == id) {
			return nil
		}
	}
	return fault.New(fault.InvalidInput, "%s exists, and is not a definition of this VM", path).
		Then("name another file, or remove that one; the VM is still defined")
}

func (a *app) reportDetach(cmd *cobra.Command, e attach.Export, file string, undefined bool) error {
	e.Definition, e.Revision = "", ""
	result := struct {
		attach.Export
		File      string `json:"file"`
		Undefined bool   `json:"undefined"`
	}{e, file, undefined}
	return report(a, cmd, result, func(w io.Writer) {
		name := plain(e.Name)
		if e.Unread != nil {
			fmt.Fprintf(w, "%s: the file has no fresh inventory: %s: %s\n", name, e.Unread.Code, plain(e.Unread.Cause))
		}
		if fmt.Fprintf(w, "%s: wrote %s\n", name, file); undefined {
			fmt.Fprintf(w, "%s: undefined; its disks, NVRAM and TPM state are kept\n", name)
		}
	})
}
