//go:build linux

package packages

import (
	"context"
	"errors"
	"os/exec"
	"slices"
	"strings"

	"github.com/vmprep/vmprep/protocol/fault"
)

// dependants asks rpm itself, which knows its rich and file dependencies.
func (r rpm) dependants(ctx context.Context, going, installed []record) (found []dependant, cleared bool, err error) {
	objection := r.simulateRemoval(ctx, going, installed)
	if objection == nil {
		return nil, true, nil
	}
	for line := range strings.Lines(fault.From(objection).Output) {
		requirement, who, _ := strings.Cut(strings.TrimSpace(line), " is needed by (installed) ")
		// rpm prints an epoch here, and its oldest releases no architecture.
		i := slices.IndexFunc(installed, func(p record) bool {
			return who == p.id || who == p.name+"-"+p.version+"."+p.arch || who == p.name+"-"+p.version
		})
		if i < 0 {
			continue
		}
		needs, err := r.providers(ctx, capabilities(requirement), going)
		if err != nil {
			return nil, false, err
		}
		if len(needs) == 0 {
			needs = going
		}
		if j := slices.IndexFunc(found, func(d dependant) bool { return d.id == installed[i].id }); j >= 0 {
			found[j].needs = slices.Concat(found[j].needs, needs)
		} else {
			found = append(found, dependant{installed[i], needs})
		}
	}
	return found, false, context.Cause(ctx)
}

// capabilities returns the names in requirements, also in rich ones such as
// "(pattern() or libc.so.6()(64bit) >= 2)".
func capabilities(text string) []string {
	var names []string
	version := false
	for word := range strings.FieldsSeq(text) {
		word = strings.TrimLeft(word, "(")
		for strings.HasSuffix(word, ")") && strings.Count(word, ")") > strings.Count(word, "(") {
			word = word[:len(word)-1]
		}
		operator := strings.Trim(word, "<=>") == ""
		keyword := slices.Contains([]string{"and", "or", "if", "else", "unless", "with", "without"}, word)
		if !operator && !version && !keyword && !strings.HasPrefix(word, "rpmlib(") && !slices.Contains(names, word) {
			names = append(names, word)
		}
		version = operator && word != ""
	}
	return names
}

// providers returns those of among that provide any of some capabilities.
func (r rpm) providers(ctx context.Context, capabilities []string, among []record) ([]record, error) {
	providing := make(map[string]bool)
	// Run keeps only the end of a long answer.
	for some := range slices.Chunk(capabilities, 50) {
		out, err := r.queryCommand(rpmID+`\n`, append([]string{"--whatprovides", "--"}, some...)...).Run(ctx)
		// rpm exits with the number of capabilities that nothing provides.
		if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !exit.Exited()) {
			return nil, err
		}
		for id := range strings.SplitSeq(out, "\n") {
			providing[id] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(among), func(p record) bool { return !providing[p.id] }), nil
}

// pulledIn goes by names alone, so it also keeps a provider of another version.
func (r rpm) pulledIn(ctx context.Context, going, installed []record) ([]record, error) {
	// A SUSE pattern requires another as "pattern() = NAME". By that name
	// alone, all the installed patterns are kept.
	required, err := r.queryCommand(`[%{REQUIRENAME}\n]`, append([]string{"--"}, ids(going)...)...).Query(ctx)
	if err != nil {
		return nil, err
	}
	// Before 4.12, rpm has no weak dependencies, and refuses their tag.
	recommended, _ := r.queryCommand(`[%{RECOMMENDNAME}\n]`, append([]string{"--"}, ids(going)...)...).Query(ctx)
	return r.providers(ctx, capabilities(required+"\n"+recommended), without(installed, going))
}
