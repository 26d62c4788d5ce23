package cli

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
	"github.com/vmprep/vmprep/protocol/release"
	"github.com/vmprep/vmprep/protocol/textfile"
)

var commands = []command{
	{
		name: "scan", summary: "List the guest tools that are here, and change nothing",
		example: "vmprep-guest scan --json", define: scan,
	},
	{
		name: "run", summary: "Prepare this VM from the vmprep disc, then power it off",
		example: "vmprep-guest run --detach", admin: true, define: run,
	},
	{
		name: "service install", summary: "Install and start the service that takes the host's requests",
		example: "vmprep-guest service install", admin: true, define: flagless(installService),
	},
	{
		name: "service uninstall", summary: "Stop the service and remove it",
		example: "vmprep-guest service uninstall", admin: true, define: flagless(uninstallService),
	},
	{
		name: "service run", summary: "Be the service; the service manager calls this",
		example: "vmprep-guest service run", admin: true, define: flagless(serve),
	},
	{
		name: "version", summary: "Print the release",
		example: "vmprep-guest version", define: flagless(version),
	},
}

func flagless(a action) func(*flag.FlagSet) action {
	return func(*flag.FlagSet) action { return a }
}

func scan(flags *flag.FlagSet) action {
	asJSON := flags.Bool("json", false, "print JSON")
	var files []string
	flags.Func("catalogue", "add a catalogue `FILE` to the built-in one; can be repeated", func(path string) error {
		files = append(files, path)
		return nil
	})
	return func(ctx context.Context, sys *agent.System, out io.Writer) error {
		all := catalogue.Default()
		for _, path := range files {
			text, err := textfile.Read(path)
			if err != nil {
				return err
			}
			more, err := catalogue.Parse(path, []byte(text))
			if err != nil {
				return err
			}
			all = all.Merge(more)
		}
		if err := all.CheckNames(nil, nil); err != nil {
			return err
		}
		inventory, err := agent.Scan(ctx, sys, all)
		if err != nil {
			return err
		}
		if *asJSON {
			enc := json.NewEncoder(out)
			enc.SetIndent("", "  ")
			return enc.Encode(inventory)
		}
		return printInventory(out, inventory)
	}
}

func run(flags *flag.FlagSet) action {
	o := agent.Options{Task: protocol.TaskPrep}
	detach := flags.Bool("detach", false, "run in the background, without asking, and return at once")
	flags.BoolVar(&o.Yes, "yes", false, "do not ask first (only Windows asks)")
	flags.StringVar((*string)(&o.Disc), "disc", "", "accept only the disc with this `DIGEST`")
	flags.StringVar(&o.Job, "job", "", "the `ID` of the host's request; the service sets it")
	flags.Func("task", "the `TASK`: prep, or update to upgrade the agent and payloads and stay up", func(s string) error {
		if o.Task = protocol.Task(s); o.Task != protocol.TaskPrep && o.Task != protocol.TaskUpdate {
			return errors.New("it must be prep or update")
		}
		return nil
	})
	return func(ctx context.Context, sys *agent.System, out io.Writer) error {
		if !*detach {
			o.Out = out
			return agent.Run(ctx, sys, o)
		}
		self, err := sys.Executable()
		if err != nil {
			return err
		}
		return sys.Processes.Detach(self, o.Args()...)
	}
}

func installService(ctx context.Context, sys *agent.System, out io.Writer) error {
	if err := agent.InstallService(ctx, sys); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "The service is running from %s.\n", sys.Service.Program())
	return err
}

func uninstallService(ctx context.Context, sys *agent.System, out io.Writer) error {
	if err := sys.Service.Uninstall(ctx); err != nil {
		return err
	}
	_, err := fmt.Fprintf(out, "The service is removed. Logs and backups stay in %s.\n", sys.StateDir)
	return err
}

func serve(ctx context.Context, sys *agent.System, _ io.Writer) error {
	return sys.Service.Host(ctx, func(ctx context.Context, log io.Writer) error {
		return agent.Serve(ctx, sys, log)
	})
}

// version's output is read by the agents of other releases.
func version(_ context.Context, _ *agent.System, out io.Writer) error {
	_, err := fmt.Fprintln(out, protocol.AgentPackage, release.Version)
	return err
}
