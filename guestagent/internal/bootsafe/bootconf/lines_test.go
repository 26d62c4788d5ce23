package bootconf

import (
	"math/rand/v2"
	"strings"
	"testing"
)

// Whatever the order of a file's records and its spacing, each editor makes the
// marked changes and no others, and a second pass makes none.
func TestEditsOfRecordsInAnyOrder(t *testing.T) {
	rename := func(devices []string) []string {
		for i, d := range devices {
			devices[i] = strings.Replace(d, "/dev/sd", "/dev/new-", 1)
		}
		return devices
	}
	random := rand.New(rand.NewPCG(1, 2))
	for name, c := range map[string]struct {
		edit    func(string) string
		gaps    []string
		records []string
	}{
		"nofail": {
			func(text string) string {
				edited, _, _ := NoFail([]byte(text), []string{"vmhgfs", "vmhgfs-fuse"})
				return string(edited)
			},
			[]string{" ", "\t", "  \t "},
			[]string{
				"# .host:/ /mnt/old vmhgfs defaults", "", "UUID=a / ext4 defaults 0 1",
				".host:/ /mnt/a fuse.vmhgfs-fuse allow_other«→,nofail» 0 0 # mine",
				"vmhgfs-fuse /mnt/b fuse defaults«→,nofail»",
				"/usr/bin/vmhgfs-fuse#.host:/c /mnt/c\\040d fuse uid=1«→,nofail» 0 0",
				".host:/ /mnt/e vmhgfs«→\x01nofail»",
				".host:/ /mnt/f vmhgfs noauto", "sshfs#a:/ /mnt/g fuse defaults",
				"/mnt/a/www /var/www none bind«→,nofail» 0 0", "/mnt/ab /srv none bind",
			},
		},
		"debconf": {
			func(text string) string { return DebconfAnswer(text, "grub-pc/install_devices", rename) },
			[]string{" "},
			[]string{
				"Name: grub-pc/install_devices\nTemplate: a\nValue: /dev/«sd→new-»a, /dev/«sd→new-»b\nVariables:\n CHOICES = /dev/sda\n",
				"Name: grub-pc/install_devices_failed\nValue: /dev/sda\n", "Name: a\nOwners: b\n",
			},
		},
		"grub_installdevice": {
			func(text string) string { return DeviceList(text, rename) },
			[]string{" ", "\t"},
			[]string{"# /dev/sda", "/dev/«sd→new-»a # the first", "activate", "(hd0)", " (hd1) /dev/«sd→new-»b", ""},
		},
	} {
		for range 100 {
			var text string
			for _, i := range random.Perm(len(c.records)) {
				text += strings.ReplaceAll(c.records[i], " ", c.gaps[random.IntN(len(c.gaps))]) + "\n"
			}
			text = strings.ReplaceAll(text, "\x01", " ") // The one space that an editor adds.
			want := change.ReplaceAllString(text, "$2")
			for _, input := range []string{change.ReplaceAllString(text, "$1"), want} {
				if got := c.edit(input); got != want {
					t.Fatalf("%s: %q became %q, want %q", name, input, got, want)
				}
			}
		}
	}
}
