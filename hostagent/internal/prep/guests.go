package prep

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/channel"
	"github.com/vmprep/vmprep/hostagent/internal/statedir"
	"github.com/vmprep/vmprep/protocol"
)

// The engine is the channels' [channel.Listener]. Each call comes on the
// goroutine of one guest's connection, so a wait here holds up only that guest.

// Opened notes that a guest agent has said hello.
func (e *Engine) Opened(session *channel.Session) {
	m := e.machine(session.VM)
	m.work.Lock()
	m.tried.offered = time.Time{}
	e.mu.Lock()
	if session.Hello.Role == protocol.RoleService {
		m.service = session
	} else {
		m.run = session
	}
	e.mu.Unlock()
	m.work.Unlock()
	if session.Hello.Role != protocol.RoleService {
		h := session.Hello
		m.logOnce(fmt.Sprintf("vmprep-guest %s for %s-%s is on %s", h.Agent, h.OS, h.Arch, session.Transport))
	}
	e.Changed(m.id)
}

// Closed notes that a session is over.
func (e *Engine) Closed(session *channel.Session) {
	m := e.machine(session.VM)
	e.mu.Lock()
	switch session {
	case m.service:
		m.service = nil
	case m.run:
		m.run = nil
	}
	e.mu.Unlock()
	e.Changed(m.id)
}

// Step shows what a guest is doing.
func (e *Engine) Step(session *channel.Session, step protocol.Step) {
	m, text := e.machine(session.VM), step.Name
	if step.Detail != "" {
		text += ": " + step.Detail
	}
	e.mu.Lock()
	m.status.Step, m.revision = text, e.bump()
	e.mu.Unlock()
	m.logOnce(text)
}

// logOnce logs a guest's words unless it has just said them, as it does when
// it reconnects, and again in its receipt.
func (m *machine) logOnce(text string) {
	m.engine.mu.Lock()
	said := false
	for _, n := range slices.Backward(m.news) {
		if said = strings.HasSuffix(": "+n.entry.Text, ": "+text); said || !n.entry.Guest {
			break
		}
	}
	m.engine.mu.Unlock()
	if !said {
		m.log(statedir.Entry{Guest: true, Text: text})
	}
}

// Receipt records a guest's result. On an error the guest must send it again.
func (e *Engine) Receipt(session *channel.Session, receipt protocol.Receipt) (protocol.Ack, error) {
	m := e.machine(session.VM)
	m.work.Lock()
	defer m.work.Unlock()
	defer e.Changed(m.id)
	s, err := m.observe()
	if err != nil {
		return protocol.Ack{}, err
	}
	if s.Boot != session.Boot || s.Unfit != nil {
		return protocol.Ack{}, errors.New("the receipt is not for the VM as it is now")
	}
	a, ack := receive(s, receipt)
	if ack.StayUp && receipt.Task == protocol.TaskPrep && receipt.Failure == nil {
		m.note("the guest has finished, but no prep awaits it; telling it to stay up")
	}
	if a.save != nil {
		for _, change := range receipt.Changes {
			m.logOnce(change)
		}
		for _, w := range receipt.Warnings {
			m.logOnce("warning: " + w.Explain())
		}
		if f := receipt.Failure; f != nil {
			m.log(statedir.Entry{Guest: true, Text: f.Cause, Output: f.Output})
		}
	}
	return ack, m.act(s, a)
}

func (m *machine) offer(offer protocol.Offer) error {
	m.engine.mu.Lock()
	service := m.service
	m.engine.mu.Unlock()
	if service == nil {
		return nil
	}
	if err := service.Send(protocol.Message{Offer: &offer}); err != nil {
		return fmt.Errorf("offer the disc to the guest's service: %w", err)
	}
	return nil
}
