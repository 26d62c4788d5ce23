package bootconf

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestPinsKeepOtherLinesAndGiveEachNameOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	others := []string{"\n", "# NAME=\"lan0\" is the front\n", "\tSUBSYSTEM==\"net\",  NAME=\"lan00\"\r\n"}
	for range 200 {
		var data []byte
		var kept []string
		for range 4 {
			kept = append(kept, others[random.IntN(len(others))])
			data = append(data, kept[len(kept)-1]...)
			pin := Pin{fmt.Sprint("lan", random.IntN(3)), fmt.Sprint("02:00:00:00:00:0", random.IntN(3))}
			write := []func([]byte, []Pin) []byte{UdevPins, FinalUdevPins}[random.IntN(2)]
			data = write(data, []Pin{pin})
			text := string(data)
			if again := write(data, []Pin{pin}); string(again) != text {
				t.Fatalf("a second pass turned %q into %q", text, again)
			}
			if strings.Count(text, pin.MAC) != 1 || strings.Count(text, `="`+pin.Name+"\"\n") != 1 {
				t.Fatalf("%v is not pinned once in %q", pin, text)
			}
			for _, line := range kept {
				var found bool
				if _, text, found = strings.Cut(text, line); !found {
					t.Fatalf("%q lost %q", data, line)
				}
			}
		}
	}
}
