//go:build linux

package program

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

const (
	// systemdSocket is where root's systemctl and systemd-run reach systemd. It
	// speaks D-Bus, and needs no bus daemon.
	systemdSocket = "/run/systemd/private"
	// scopePatience is for a systemd that does not answer.
	scopePatience = time.Minute
)

// moveToScope has systemd give a process a unit of its own. systemd-run makes
// the same call, but is slow to load, and hides whether its program could start.
func moveToScope(pid int) error {
	conn, err := net.Dial("unix", systemdSocket)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(scopePatience))
	return startScope(conn, fmt.Sprintf("vmprep-run-%d.scope", pid), pid)
}

// startScope returns once systemd has ended the job that starts the unit.
func startScope(conn io.ReadWriter, unit string, pid int) error {
	in := bufio.NewReader(conn)
	// "30" is root's user ID, as text in hexadecimal.
	if _, err := io.WriteString(conn, "\x00AUTH EXTERNAL 30\r\n"); err != nil {
		return err
	}
	if line, err := in.ReadString('\n'); !strings.HasPrefix(line, "OK ") {
		return errors.Join(fmt.Errorf("systemd answered the login with %q", line), err)
	}
	if _, err := conn.Write(append([]byte("BEGIN\r\n"), scopeCall(unit, pid)...)); err != nil {
		return err
	}
	for {
		kind, text, err := readMessage(in)
		switch {
		case err != nil:
			return err
		case kind == errorReply:
			return errors.New("systemd refused the scope")
		case bytes.Contains(text, []byte("JobRemoved")) && bytes.Contains(text, []byte(unit)):
			return nil
		}
	}
}

// scopeCall encodes the call of StartTransientUnit.
func scopeCall(unit string, pid int) []byte {
	var body encoder
	body.string(unit)
	body.string("fail") // What to do about a conflicting job.
	body.array(structAlign, func() {
		body.property("Description", "s")
		body.string("vmprep guest run")
		body.property("PIDs", "au")
		body.array(uint32Align, func() { body.uint32(uint32(pid)) })
	})
	body.array(structAlign, func() {}) // No auxiliary units.
	return methodCall("org.freedesktop.systemd1", "/org/freedesktop/systemd1", "org.freedesktop.systemd1.Manager",
		"StartTransientUnit", "ssa(sv)a(sa(sv))", body.data)
}
