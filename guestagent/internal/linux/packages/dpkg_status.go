//go:build linux

package packages

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/program"
)

// list reads dpkg's status file itself, because starting dpkg-query is slow
// under emulation. Only dpkg can merge its journal or judge a damaged file.
func (d dpkg) list(ctx context.Context) ([]record, error) {
	if !d.interrupted() {
		if status, err := os.ReadFile(filepath.Join(d.admin, "status")); err == nil {
			if all, err := parseStatus(string(status)); err == nil {
				return all, nil
			}
		}
	}
	return d.query(ctx)
}

// interrupted reports whether dpkg's journal has changes that status lacks.
func (d dpkg) interrupted() bool {
	updates, _ := os.ReadDir(filepath.Join(d.admin, "updates"))
	return len(updates) > 0
}

// query has dpkg-query print the fields that parseStatus reads.
func (d dpkg) query(ctx context.Context) ([]record, error) {
	var format strings.Builder
	for _, name := range []string{
		"Package", "Status", "Version", "Architecture", "Multi-Arch", "Essential", "Protected", "Important",
		"Pre-Depends", "Depends", "Recommends", "Suggests", "Provides",
	} {
		fmt.Fprintf(&format, `%s: ${%[1]s}\n`, name)
	}
	out, err := program.New("dpkg-query", "--admindir="+d.admin, "--show", "--showformat="+format.String()+`\n`).Query(ctx)
	if err != nil {
		return nil, err
	}
	return parseStatus(out)
}

// A stanza is one package's fields in the status file.
type stanza struct {
	record
	status, multiArch, preDepends, suggests string
	essential, protected, important         string
}

// field returns where a field's value belongs, or nil if nothing uses it.
// dpkg always writes the names in this case.
func (s *stanza) field(name string) *string {
	switch name {
	case "Package":
		return &s.name
	case "Status":
		return &s.status
	case "Version":
		return &s.version
	case "Architecture":
		return &s.arch
	case "Multi-Arch":
		return &s.multiArch
	case "Essential":
		return &s.essential
	case "Protected":
		return &s.protected
	case "Important":
		return &s.important
	case "Pre-Depends":
		return &s.preDepends
	case "Depends":
		return &s.depends
	case "Recommends":
		return &s.recommends
	case "Suggests":
		return &s.suggests
	case "Provides":
		return &s.provides
	}
	return nil
}

// parseStatus returns the installed packages of a status file.
func parseStatus(text string) ([]record, error) {
	all := make([]record, 0, len(text)/800)
	var s stanza
	var value *string
	for open := false; text != "" || open; {
		var line string
		line, text, _ = strings.Cut(text, "\n")
		switch {
		case line == "" && open:
			r, installed, err := s.finish()
			if err != nil {
				return nil, err
			}
			if installed {
				all = append(all, r)
			}
			s, value, open = stanza{}, nil, false
		case line == "":
		case line[0] == ' ' || line[0] == '\t':
			if value != nil {
				*value += line
			}
		default:
			name, rest, ok := strings.Cut(line, ":")
			if !ok {
				return nil, fmt.Errorf("the line %q is not a field", line)
			}
			if value, open = s.field(name), true; value != nil {
				*value = strings.TrimSpace(rest)
			}
		}
	}
	return all, nil
}

func (s *stanza) finish() (r record, installed bool, err error) {
	want, rest, _ := strings.Cut(s.status, " ")
	flag, state, ok := strings.Cut(rest, " ")
	if s.name == "" || !ok {
		return r, false, fmt.Errorf("the package %q has the status %q", s.name, s.status)
	}
	r = s.record
	if r.id = r.name; s.multiArch == "same" {
		r.id += ":" + r.arch
	}
	r.held, r.unfinished = want == "hold", state != "installed" || flag != "ok"
	r.essential = s.essential == "yes" || s.protected == "yes" || s.important == "yes"
	r.depends, r.recommends = joinRelations(s.preDepends, r.depends), joinRelations(r.recommends, s.suggests)
	if state == "config-files" {
		r.depends, r.recommends, r.provides = "", "", ""
	}
	// Configuration that somebody chose to keep is not an installed tool, but
	// that of an interrupted purge is.
	return r, state != "not-installed" && (state != "config-files" || want == "purge"), nil
}

func joinRelations(a, b string) string {
	if a == "" || b == "" {
		return a + b
	}
	return a + ", " + b
}
