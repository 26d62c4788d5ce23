//go:build linux

package packages

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

const dpkgAdmin = "/var/lib/dpkg"

type dpkg struct {
	root, admin string
}

func findDpkg(root string) (dpkg, bool) {
	d := dpkg{root, filepath.Join(root, dpkgAdmin)}
	return d, hasContent(filepath.Join(d.admin, "status"))
}

func (dpkg) format() protocol.Format { return protocol.FormatDeb }

func (d dpkg) lockFiles() []string {
	return []string{filepath.Join(d.admin, "lock-frontend"), filepath.Join(d.admin, "lock")}
}

func (d dpkg) command(args ...string) program.Command {
	if d.root != "/" {
		args = append([]string{"--root=" + d.root, "--log=/dev/null", "--force-script-chrootless", "--force-not-root"}, args...)
	}
	return program.New("dpkg", args...)
}

func (d dpkg) repair(ctx context.Context, installed []record) error {
	// apt refuses to work until dpkg has merged these.
	if !d.interrupted() && !slices.ContainsFunc(installed, func(r record) bool { return r.unfinished }) {
		return nil
	}
	_, err := d.command("--force-confdef", "--force-confold", "--configure", "--pending").Run(ctx)
	return err
}

func (d dpkg) simulateRemoval(ctx context.Context, going, _ []record) error {
	_, err := d.command(append([]string{"--simulate", "--log=/dev/null", "--purge", "--"}, ids(going)...)...).Run(ctx)
	return err
}

func (d dpkg) remove(ctx context.Context, going []record) (string, error) {
	// The simulation has refused a package that was that broken to begin with,
	// so this forces only what a power cut has left.
	return d.command(append([]string{"--force-remove-reinstreq", "--purge", "--"}, ids(going)...)...).Run(ctx)
}

func (dpkg) describe(ctx context.Context, file string) (record, error) {
	out, err := program.New("dpkg-deb", "--show", `--showformat=${Package}\t${Version}\t${Architecture}`, file).Query(ctx)
	if err != nil {
		return record{}, err
	}
	f := rows(out, 3)
	if len(f) != 1 {
		return record{}, errors.New("it has no name, version and architecture")
	}
	return record{name: f[0][0], version: f[0][1], arch: f[0][2]}, nil
}

func (d dpkg) needed(ctx context.Context, payloads []payload, installed []record) ([]payload, error) {
	native, err := program.New("dpkg", "--print-architecture").Query(ctx)
	if err != nil {
		return nil, err
	}
	suits := func(r record) bool { return r.arch == native || r.arch == "all" }
	var needed []payload
	for _, p := range payloads {
		if !suits(p.record) {
			continue
		}
		// It must beat another payload of its name, or else what is installed.
		var rival record
		other := slices.IndexFunc(needed, func(o payload) bool { return o.name == p.name })
		if other >= 0 {
			rival = needed[other].record
		} else if i := slices.IndexFunc(installed, func(r record) bool { return r.name == p.name && suits(r) }); i >= 0 {
			rival = installed[i]
		}
		switch better, err := d.replaces(ctx, p.record, rival); {
		case err != nil:
			return nil, err
		case better && other >= 0:
			needed[other] = p
		case better:
			needed = append(needed, p)
		}
	}
	return needed, nil
}

func (dpkg) replaces(ctx context.Context, p, old record) (bool, error) {
	switch {
	case old.held:
		return false, nil
	case old.version == "":
		return true, nil
	case old.version == p.version:
		return old.unfinished, nil
	}
	return compareVersions(ctx, p.version, "gt", old.version)
}

func (d dpkg) install(ctx context.Context, payloads []payload) (string, error) {
	if err := d.checkDepends(ctx, payloads); err != nil {
		return fault.From(err).Output, err
	}
	return d.command(append([]string{"--force-confdef", "--force-confold", "--refuse-downgrade", "--install", "--"}, files(payloads)...)...).Run(ctx)
}

// checkDepends is needed because dpkg unpacks first and checks afterwards, even
// when it simulates, and a package left unconfigured stops apt. So this has it
// configure the payloads in a scratch database that lists them as unpacked.
func (d dpkg) checkDepends(ctx context.Context, payloads []payload) error {
	status, err := program.New("dpkg-query", "--admindir="+d.admin, "--status").Query(ctx)
	if err != nil {
		// Before 1.19.1, dpkg-query cannot show all packages.
		data, err := os.ReadFile(filepath.Join(d.admin, "status"))
		if err != nil {
			return err
		}
		status = strings.TrimSpace(string(data))
	}
	stanzas := strings.Split(status, "\n\n")
	args := []string{"--configure", "--"}
	for _, p := range payloads {
		control, err := program.New("dpkg-deb", "--field", p.file).Query(ctx)
		if err != nil {
			return err
		}
		stanzas = slices.DeleteFunc(stanzas, func(s string) bool { return strings.HasPrefix(s, "Package: "+p.name+"\n") })
		stanzas = append(stanzas, "Status: install ok unpacked\n"+control)
		args = append(args, p.name)
	}
	scratch, err := os.MkdirTemp("", "vmprep-dpkg-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if err := os.WriteFile(filepath.Join(scratch, "status"), []byte(strings.Join(stanzas, "\n\n")+"\n"), 0o600); err != nil {
		return err
	}
	_, err = program.New("dpkg", append([]string{"--admindir=" + scratch, "--simulate", "--log=/dev/null", "--no-triggers"}, args...)...).Run(ctx)
	return err
}
