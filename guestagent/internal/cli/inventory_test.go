package cli

import (
	"context"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/agent"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
)

type scanner struct {
	agent.Tools
	found  []protocol.Package
	unread []string
}

func (s scanner) Scan(context.Context, catalogue.Catalogue) ([]protocol.Package, error) {
	return s.found, nil
}

func (s scanner) Unread(catalogue.Catalogue) []string { return s.unread }

type noService struct{ agent.Service }

func (noService) Program() string { return "/absent" }

func TestScanExplainsMetapackagesAndWhatItDidNotRead(t *testing.T) {
	pacman := scanner{unread: []string{"the pacman database"}}
	ubuntu := scanner{found: []protocol.Package{{Name: "ubuntu-server", Format: protocol.FormatDeb, Family: "vmware", Metapackage: true}}}
	for _, c := range []struct {
		tools      scanner
		line, want string
	}{
		{scanner{}, "scan", "Linux has no guest tools"},
		{pacman, "scan", "Not read: the pacman database.\nLinux may have guest tools"},
		{pacman, "scan --json", "\"unread\": [\n    \"the pacman database\""},
		{ubuntu, "scan", "vmware (a metapackage that needs the vmware tools)"},
		{ubuntu, "scan --json", `"metapackage": true`},
	} {
		sys := &agent.System{Name: func() string { return "Linux" }, Tools: c.tools, Service: noService{}}
		code, out := call(t, sys, strings.Fields(c.line)...)
		if code != 0 || !strings.Contains(out, c.want) || c.tools.unread != nil && strings.Contains(out, "has no") {
			t.Errorf("%s exited with %d:\n%s\nwant %q", c.line, code, out, c.want)
		}
	}
}
