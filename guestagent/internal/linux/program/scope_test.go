//go:build linux

package program

import (
	"bytes"
	"io"
	"strings"
	"testing"
)

// The real systemd is given the call in vmtests/guest.
func TestStartScopeWaitsForItsOwnJob(t *testing.T) {
	const (
		login  = "OK 0123456789abcdef\r\n"
		signal = messageType(4)
	)
	message := func(kind messageType, member, unit string) string {
		var body encoder
		body.string(unit)
		data := methodCall("", "/", "", member, "s", body.data)
		data[1] = byte(kind)
		return string(data)
	}
	others := message(signal, "UnitNew", "ours.scope") + message(signal, "JobRemoved", "cron.service")
	for _, c := range []struct{ name, answers, want string }{
		{"started", login + others + message(signal, "JobRemoved", "ours.scope"), ""},
		{"never started", login + others, "EOF"},
		{"refused", login + others + message(errorReply, "", ""), "refused"},
		{"not let in", "REJECTED\r\n", "REJECTED"},
		{"rubbish", login + strings.Repeat("l", 64), "not a D-Bus message"},
	} {
		var sent bytes.Buffer
		err := startScope(struct {
			io.Reader
			io.Writer
		}{strings.NewReader(c.answers), &sent}, "ours.scope", 7)
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
	}
}
