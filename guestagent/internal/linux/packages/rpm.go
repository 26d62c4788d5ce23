//go:build linux

package packages

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/protocol"
)

const (
	rpmID     = `%{NAME}-%{VERSION}-%{RELEASE}.%{ARCH}`
	rpmFields = `%{NAME}\t%|EPOCH?{%{EPOCH}:}|%{VERSION}-%{RELEASE}\t%{ARCH}\t` + rpmID + `\n`
)

type rpm struct {
	root, dbPath string
}

// findRPM looks for a database itself, because any query would create one.
func findRPM(root string) (rpm, bool) {
	// The last is where Debian's rpm keeps it.
	for _, dir := range []string{"/usr/lib/sysimage/rpm", "/var/lib/rpm", "/root/.rpmdb"} {
		for _, file := range []string{"rpmdb.sqlite", "Packages.db", "Packages"} {
			if hasContent(filepath.Join(root, dir, file)) {
				return rpm{root, dir}, true
			}
		}
	}
	return rpm{}, false
}

func (rpm) format() protocol.Format { return protocol.FormatRPM }

func (r rpm) lockFiles() []string { return []string{filepath.Join(r.root, r.dbPath, ".rpm.lock")} }

func (r rpm) command(args ...string) program.Command {
	return program.New("rpm", append([]string{"--root", r.root, "--dbpath", r.dbPath}, args...)...)
}

func (r rpm) queryCommand(format string, args ...string) program.Command {
	// Checking every header's signature would take most of the time.
	return r.command(append([]string{"--query", "--nosignature", "--nodigest", "--queryformat", format}, args...)...)
}

func (r rpm) query(ctx context.Context, args ...string) ([]record, error) {
	out, err := r.queryCommand(rpmFields, args...).Query(ctx)
	var all []record
	for _, f := range rows(out, 4) {
		all = append(all, record{name: f[0], version: f[1], arch: f[2], id: f[3]})
	}
	return all, err
}

func (r rpm) list(ctx context.Context) ([]record, error) { return r.query(ctx, "--all") }

// repair has nothing to do: rpm keeps a package listed until it is wholly
// gone, and recovers its own database.
func (rpm) repair(context.Context, []record) error { return nil }

func (r rpm) simulateRemoval(ctx context.Context, going, _ []record) error {
	_, err := r.command(append([]string{"--erase", "--test", "--"}, ids(going)...)...).Run(ctx)
	return err
}

func (r rpm) remove(ctx context.Context, going []record) (string, error) {
	return r.command(append([]string{"--erase", "--"}, ids(going)...)...).Run(ctx)
}

// plainNames links to files under names that are safe to give rpm, which reads
// a name as macros and a pattern, and quotes differently in each release.
func plainNames(files ...string) (links []string, remove func(), err error) {
	dir, err := os.MkdirTemp("", "vmprep-rpm-")
	if err != nil {
		return nil, nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) }
	for i, file := range files {
		links = append(links, filepath.Join(dir, strconv.Itoa(i)+".rpm"))
		if err := os.Symlink(file, links[i]); err != nil {
			remove()
			return nil, nil, err
		}
	}
	return links, remove, nil
}

func (r rpm) describe(ctx context.Context, file string) (record, error) {
	links, remove, err := plainNames(file)
	if err != nil {
		return record{}, err
	}
	defer remove()
	// Without --nomanifest, rpm takes a text file for a list of files to fetch.
	found, err := r.query(ctx, "--nomanifest", "--package", "--", links[0])
	if err != nil {
		return record{}, err
	}
	if len(found) != 1 {
		return record{}, errors.New("it is not one package")
	}
	return found[0], nil
}

// needed lets rpm compare versions and architectures by its own rules.
func (r rpm) needed(ctx context.Context, payloads []payload, installed []record) ([]payload, error) {
	links, remove, err := plainNames(files(payloads)...)
	if err != nil {
		return nil, err
	}
	defer remove()
	var needed []payload
	for i, p := range payloads {
		if slices.Contains(installed, p.record) {
			continue
		}
		out, _ := r.command("--upgrade", "--test", "--nodeps", "--", links[i]).Run(ctx)
		if !strings.Contains(out, "is already installed") && !strings.Contains(out, "is intended for a") {
			needed = append(needed, p)
		}
	}
	return needed, context.Cause(ctx)
}

func (r rpm) install(ctx context.Context, payloads []payload) (string, error) {
	links, remove, err := plainNames(files(payloads)...)
	if err != nil {
		return "", err
	}
	defer remove()
	return r.command(append([]string{"--upgrade", "--"}, links...)...).Run(ctx)
}
