package protocol

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"

	"github.com/vmprep/vmprep/protocol/fault"
)

func frameOf(t testing.TB, m Message) []byte {
	t.Helper()
	var buf bytes.Buffer
	if err := Write(&buf, m); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func readAll(r io.Reader) (messages []Message) {
	for in := NewReader(r); ; {
		m, err := in.Read()
		if err == nil {
			messages = append(messages, m)
		} else if !errors.Is(err, ErrRubbish) {
			return messages
		}
	}
}

var (
	first  = Message{Step: &Step{Name: "first", Detail: "ÿ is not the mark"}}
	second = Message{Ack: &Ack{Receipt: "second"}}
)

// A restart can cut a frame anywhere, and lose either half.
func TestTheFrameAfterACutIsRead(t *testing.T) {
	whole := frameOf(t, first)
	for cut := 1; cut < len(whole)-1; cut++ {
		for _, half := range [][]byte{whole[:cut], whole[cut:]} {
			// A reader that waited for more would meet this error first.
			stream := io.MultiReader(bytes.NewReader(half), bytes.NewReader(frameOf(t, second)), iotest.ErrReader(io.ErrNoProgress))
			got, err := NewReader(iotest.OneByteReader(stream)).Read()
			if err != nil || !reflect.DeepEqual(got, second) {
				t.Fatalf("after %q: got %+v, %v", half, got, err)
			}
		}
	}
}

func TestADamagedFrameIsNeverMisread(t *testing.T) {
	whole, random := frameOf(t, first), rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		damaged := slices.Clone(whole)
		damaged[random.IntN(len(damaged))] = byte(random.Uint32())
		got := readAll(bytes.NewReader(append(damaged, frameOf(t, second)...)))
		if !reflect.DeepEqual(got, []Message{second}) && !reflect.DeepEqual(got, []Message{first, second}) {
			t.Fatalf("%q gave %+v", damaged, got)
		}
	}
}

func TestSizeCap(t *testing.T) {
	var buf bytes.Buffer
	err := Write(&buf, Message{Step: &Step{Detail: strings.Repeat("x", MaxBody)}})
	if !errors.Is(err, ErrTooLarge) || buf.Len() > 0 {
		t.Errorf("wrote %d bytes, with %v", buf.Len(), err)
	}
	in := NewReader(strings.NewReader("\xffffffff 00000000 " + strings.Repeat("x", 3*MaxBody) + string(frameOf(t, second))))
	if _, err := in.Read(); !errors.Is(err, ErrRubbish) {
		t.Errorf("got %v, want ErrRubbish", err)
	}
	if got, err := in.Read(); err != nil || !reflect.DeepEqual(got, second) {
		t.Errorf("after the rubbish: %+v, %v", got, err)
	}
}

func TestTheWorstReceiptFitsOnceCleaned(t *testing.T) {
	long := strings.Repeat(`"`, 1<<16) // JSON doubles each of these.
	many := slices.Repeat([]fault.Error{{Code: "A", Cause: long[:100], Output: long}}, 500)
	r := &Receipt{
		Warnings: many,
		ID:       long, Task: Task(long), Disc: Digest(long), Changes: slices.Repeat([]string{long}, 500),
		Failure:   &fault.Error{Code: fault.Code(long), Cause: long, Next: long, Output: long},
		System:    &System{OS: long, Arch: long, Formats: slices.Repeat([]Format{Format(long)}, 500)},
		Boot:      &BootProof{Ready: slices.Repeat([]Driver{Driver(long)}, 500), Reason: long, Blockers: many},
		Inventory: Inventory{OS: long, Unread: slices.Repeat([]string{long}, 500), Packages: slices.Repeat([]Package{{Name: long, Version: long, Format: Format(long), Family: long}}, 500)},
	}
	once := Message{Receipt: r}.Clean()
	frameOf(t, once)
	// The guest cleans it, and then the host.
	if w := once.Clean().Receipt.Warnings; !slices.Equal(w, once.Receipt.Warnings) || w[0].Code != "A" || w[len(w)-1].Code != MoreFindings {
		t.Errorf("the warnings became %v", w)
	}
}

func TestCleanStripsWhatDrivesATerminal(t *testing.T) {
	got := Message{Step: &Step{Name: "a\x1b[2J\r\u202eb\u009b\nc é"}}.Clean().Step.Name
	if want := "a[2Jb c é"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := CleanOutput(strings.Repeat("é", 9000) + "\n\athe end\n"); !strings.HasPrefix(got, "é") || !strings.HasSuffix(got, "é\nthe end") {
		t.Errorf("the output's end was not kept whole: %.20q", got)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(frameOf(f, first), []byte(`{"receipt":{"failure":{"cause":"\u001b"}}}`))
	f.Add([]byte("\xff00ffff 00000000 {"), []byte(`{"hello":{"os":"\u0007","versions":[1]}}`))
	f.Fuzz(func(t *testing.T, noise, body []byte) {
		// The body gets a right checksum, or the fuzzer would never pass it.
		stream := slices.Concat(noise, rawFrame(body), frameOf(t, second))
		got := readAll(bytes.NewReader(stream))
		if len(got) == 0 || !reflect.DeepEqual(got[len(got)-1], second) {
			t.Fatalf("the last frame was lost: %+v", got)
		}
		for _, m := range got {
			clean := Message{Hello: m.Hello, Step: m.Step, Receipt: m.Receipt}.Clean()
			if again := clean.Clean(); !bytes.Equal(frameOf(t, again), frameOf(t, clean)) {
				t.Fatalf("cleaning twice changed %+v", clean)
			}
			if clean.Step != nil && strings.ContainsFunc(clean.Step.Name+clean.Step.Detail, unicode.IsControl) {
				t.Fatalf("a control character is left in %+v", clean.Step)
			}
		}
	})
}
