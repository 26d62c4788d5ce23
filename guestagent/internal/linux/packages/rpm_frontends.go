//go:build linux

package packages

import (
	"context"
	"path"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// Where each frontend records why a package was installed.
const (
	dnf4History = "/var/lib/dnf/history.sqlite"
	dnf5State   = "/usr/lib/sysimage/libdnf5/packages.toml"
	yumDB       = "/var/lib/yum/yumdb"
	tdnfList    = "/var/lib/tdnf/autoinstalled"
	zyppList    = "/var/lib/zypp/AutoInstalled"
)

// frontends goes by the records, because one that has none removes nothing.
func (r rpm) frontends() []frontend {
	tree := rootfs.At(r.root)
	var all []frontend
	if tree.Exists(dnf5State) {
		all = append(all, r.commandFrontend("dnf5", "user", "--no-plugins"))
	}
	// Beside dnf 5, dnf 4 is called dnf-3, or has left only its old history.
	switch {
	case !tree.Exists(dnf4History):
	case !tree.Exists(dnf5State):
		all = append(all, r.commandFrontend("dnf", "install", "--noplugins"))
	case program.Find("dnf-3") != "":
		all = append(all, r.commandFrontend("dnf-3", "install", "--noplugins"))
	}
	if tree.Exists("/var/lib/tdnf/history.db") || tree.Exists("/usr/lib/sysimage/tdnf/history.db") {
		all = append(all, r.commandFrontend("tdnf", "install", "--noplugins", "--disablerepo=*"))
	} else if tree.Exists(tdnfList) {
		all = append(all, listFrontend(tree, "tdnf", "tdnf install", tdnfList))
	}
	if tree.Exists(yumDB) {
		all = append(all, frontend{"yum", "yumdb set reason user", func(_ context.Context, names []string) error { return markYumDB(tree, names) }})
	}
	if tree.Exists(zyppList) {
		all = append(all, listFrontend(tree, "zypper", "zypper install --force", zyppList))
	}
	return all
}

// commandFrontend is for a record whose format is private to its program.
// The options turn off whatever would wait for a network. dnf loads no
// repositories to mark, and dnf 5 fails if it is told to disable absent ones.
func (r rpm) commandFrontend(name, reason string, options ...string) frontend {
	return frontend{name, name + " mark " + reason, func(ctx context.Context, names []string) error {
		args := append([]string{"--assumeyes"}, options...)
		if r.root != "/" {
			args = append(args, "--installroot="+r.root, "--releasever=0")
		}
		_, err := program.New(name, slices.Concat(args, []string{"mark", reason}, names)...).Run(ctx)
		return err
	}}
}

// listFrontend is for a record that has an automatic package's name on each line.
func listFrontend(tree *rootfs.Tree, name, command, file string) frontend {
	return frontend{name, command, func(_ context.Context, names []string) error { return editRecord(tree, file, names, dropLines) }}
}

func dropLines(text string, names []string) string {
	return strings.Join(slices.DeleteFunc(strings.SplitAfter(text, "\n"), func(line string) bool {
		return slices.Contains(names, strings.TrimSpace(line))
	}), "")
}

// markYumDB replaces each package's "reason" file. yum hard-links files with
// the same contents, so writing one in place would mark every dependency.
func markYumDB(tree *rootfs.Tree, names []string) error {
	for _, file := range tree.Glob(yumDB + "/*/*/reason") {
		// The folder is CHECKSUM-NAME-VERSION-RELEASE-ARCH.
		parts := strings.Split(path.Base(path.Dir(file)), "-")
		if len(parts) < 5 || !slices.Contains(names, strings.Join(parts[1:len(parts)-3], "-")) {
			continue
		}
		if err := editRecord(tree, file, names, func(string, []string) string { return "user" }); err != nil {
			return err
		}
	}
	return nil
}
