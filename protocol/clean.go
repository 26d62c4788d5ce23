package protocol

import (
	"encoding/json"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/vmprep/vmprep/protocol/fault"
)

// Bounds on what a guest reports. Even where JSON doubles every byte, a
// receipt within them fits in a frame.
const (
	maxName     = 64
	maxPhrase   = 160
	maxSentence = 600
	maxOutput   = 4 << 10
	maxChanges  = 48
	maxPackages = 48
	maxDrivers  = 8
	maxUnread   = 4
	maxFindings = 24
	// findingsRoom is what the rest of the worst receipt leaves of a frame to
	// each of its two lists of findings, in bytes of JSON.
	findingsRoom = 5000
)

// Clean returns m with all that a guest can send bounded in size, and free of
// characters that could drive a terminal. The guest applies it so that its
// messages fit, and the host because it does not trust the guest.
func (m Message) Clean() Message {
	if m.Hello != nil {
		h := *m.Hello
		h.Session, h.Role = line(h.Session, maxName), line(h.Role, maxName)
		h.Agent, h.OS, h.Arch = line(h.Agent, maxName), line(h.OS, maxName), line(h.Arch, maxName)
		h.Versions = h.Versions[:min(len(h.Versions), maxName)]
		h.Capabilities = lines(h.Capabilities, maxName, maxName)
		m.Hello = &h
	}
	if m.Step != nil {
		m.Step = &Step{Name: line(m.Step.Name, maxName), Detail: line(m.Step.Detail, maxSentence)}
	}
	if m.Receipt != nil {
		m.Receipt = new(m.Receipt.clean())
	}
	return m
}

func (r Receipt) clean() Receipt {
	r.ID, r.Task, r.Disc = line(r.ID, maxName), line(r.Task, maxName), line(r.Disc, maxPhrase)
	r.Changes = lines(r.Changes, maxChanges, maxPhrase)
	r.Warnings = findings(r.Warnings)
	if f := r.Failure; f != nil {
		r.Failure = new(finding(*f)).WithOutput(CleanOutput(f.Output))
	}
	if b := r.Boot; b != nil {
		r.Boot = &BootProof{Ready: lines(b.Ready, maxDrivers, maxName), Reason: line(b.Reason, maxSentence), Blockers: findings(b.Blockers)}
	}
	if s := r.System; s != nil {
		r.System = &System{OS: line(s.OS, maxName/4), Arch: line(s.Arch, maxName/4), Formats: lines(s.Formats, 4, maxName/4), UnknownInit: s.UnknownInit}
	}
	packages := r.Inventory.Packages
	r.Inventory = Inventory{OS: line(r.Inventory.OS, maxPhrase), Unread: lines(r.Inventory.Unread, maxUnread, maxName)}
	for _, p := range packages[:min(len(packages), maxPackages)] {
		nameRoom := 2 * maxName
		if p.Metapackage {
			nameRoom = maxName // The flag takes room in the frame too.
		}
		r.Inventory.Packages = append(r.Inventory.Packages, Package{
			Name:    line(p.Name, nameRoom),
			Version: line(p.Version, maxName),
			Format:  line(p.Format, maxName/4),
			Family:  line(p.Family, maxName/2),

			Metapackage: p.Metapackage,
		})
	}
	return r
}

func finding(f fault.Error) fault.Error {
	return fault.Error{Code: line(f.Code, maxName), Cause: line(f.Cause, maxSentence), Next: line(f.Next, maxSentence)}
}

// MoreFindings is the code that ends a list of findings that was cut short.
const MoreFindings fault.Code = "MORE_FINDINGS"

// findings keeps as many as fit, and says so if that is not all.
func findings(all []fault.Error) []fault.Error {
	var kept []fault.Error
	room := findingsRoom
	for i, f := range all {
		f = finding(f)
		encoded, _ := json.Marshal(f) // It holds only strings.
		if room -= len(encoded) + len(","); room < 0 || i == maxFindings {
			return append(kept, fault.Error{Code: MoreFindings, Cause: "there are more findings than a report has room for", Next: "read the rest with `vmprep log`"})
		}
		kept = append(kept, f)
	}
	return kept
}

// CleanOutput returns the end of a program's output, where the reason for a
// failure usually is, with only printable characters and newlines.
func CleanOutput(s string) string {
	s = strings.TrimSpace(printable(s, '\n'))
	from := max(0, len(s)-maxOutput)
	for from < len(s) && !utf8.RuneStart(s[from]) {
		from++
	}
	return strings.Clone(strings.TrimSpace(s[from:]))
}

func line[S ~string](s S, limit int) S {
	out := printable(string(s), ' ')
	if len(out) <= limit {
		return S(out)
	}
	end := limit - len("…")
	for !utf8.RuneStart(out[end]) {
		end--
	}
	return S(out[:end] + "…")
}

func lines[S ~string](list []S, count, limit int) []S {
	var out []S
	for _, s := range list[:min(len(list), count)] {
		out = append(out, line(s, limit))
	}
	return out
}

func printable(s string, newline rune) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '\n':
			return newline
		case r == '\t':
			return ' '
		case unicode.IsGraphic(r):
			return r
		}
		return -1
	}, s)
}
