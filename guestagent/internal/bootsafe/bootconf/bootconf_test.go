package bootconf

import (
	"math/rand/v2"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var disks = Storage{Disks: Disks{
	{Names: []string{"/dev/sda"}},
	{Names: []string{"/dev/sda1", "/dev/disk/by-id/ata-QEMU_1-part1"}, Type: "ext4", UUID: "r-1", PartUUID: "p-1"},
	{Names: []string{"/dev/sda10", "/dev/disk/by-path/pci-0000:00:01.1-ata-1-part10"}, Type: "swap", UUID: "s-10", PartUUID: "p-10"},
	{Names: []string{"/dev/hdb2"}, Type: "crypto_LUKS", UUID: "l-2", PartUUID: "p-2"},
	{Names: []string{"/dev/xvdc"}, Type: "xfs", UUID: "x-0"},
	{Names: []string{"/dev/vdd1"}, Type: "ext4", UUID: "twin", PartUUID: "p-d"},
	{Names: []string{"/dev/vde"}, Type: "ext4", UUID: "twin"},
}}

// change marks an edit in a test's text, as «before→after».
var change = regexp.MustCompile(`«(.*?)→(.*?)»`)

var samples = map[string]struct {
	edit Edit
	text string
}{
	"fstab": {Fstab, `# / was on /dev/sda1 during installation
«/dev/sda1→UUID=r-1»	/	ext4	defaults  0 1 # was /dev/hda1
  «/dev/sda10→UUID=s-10»   none swap sw 0 0
«/dev/disk/by-id/ata-QEMU_1-part1→UUID=r-1» /a\040b ext4 ro
«/dev/disk/by-path/pci-0000:00:01.1-ata-1-part10→UUID=s-10» none swap
«/dev//xvdc→UUID=x-0» /data xfs nofail 0 0
«/dev/vdd1→PARTUUID=p-d» /clone ext4 defaults

/dev/hdc /media/cdrom iso9660 user,noauto 0 0
/dev/hdd/home /home ext4 defaults
/dev/vdata/lv /srv ext4 defaults
/dev/disk/by-id/dm-name-vg-var /var ext4 defaults
LABEL=x /caf` + "\xe9" + ` ext4 defaults
`},
	"crypttab": {Crypttab, `root «/dev/hdb2→UUID=l-2» none luks
two «/dev/hdb2→UUID=l-2»
swap «/dev/sda10→PARTUUID=p-10» /dev/urandom swap,cipher=aes-xts-plain64
tmp «/dev/hdb2→PARTUUID=p-2» /dev/urandom tmp=ext4
`},
	"defaults": {Settings, `#GRUB_DISABLE_LINUX_UUID=true
GRUB_DISABLE_LINUX_UUID="«true→false»"
GRUB_CMDLINE_LINUX="resume=«/dev/sda10→UUID=s-10» a #b
  root=«/dev/sda1→UUID=r-1»"
RESUME='«/dev/sda10→UUID=s-10»' # not root=/dev/sdz
kernel_cmdline+=" mount.usr=«/dev/xvdc→UUID=x-0» root=/dev/mapper/vg-root "
`},
	"GRUB 2": {Menu, `set default_kernelopts="root=«/dev/sda1→UUID=r-1» ro "
menuentry 'Debian (on /dev/sda1)' $menuentry_id_option 'gnulinux-simple-/dev/sda1' {
	set root='(/dev/sda,msdos1)'
	linux	/boot/vmlinuz-6 root=«/dev/sda1→UUID=r-1» ro \
		resume=«/dev/sda10→UUID=s-10» resume_offset=4096
	initrd	/boot/initrd.img-6
}
`},
	"GRUB legacy": {Menu, `#boot=/dev/sda
## e.g. kopt=root=/dev/hda1 ro
# kopt=root=«/dev/sda1→UUID=r-1» ro
title Linux
	root (hd0,0)
	kernel /vmlinuz-6 ro root=«/dev/sda1→UUID=r-1»
	initrd /initramfs-6.img
`},
	"extlinux": {Menu, `LABEL linux
  MENU LABEL Linux on /dev/sda1
  KERNEL vmlinuz-6
  APPEND initrd=initrd.img-6 root=«/dev/sda1→UUID=r-1»
`},
	"BLS": {Menu, `options root=«/dev/sda1→UUID=r-1» rw
title Linux
linux /vmlinuz-6
initrd /initramfs-6.img $tuned_initrd
`},
}

func TestEditsChangeOnlyTheNames(t *testing.T) {
	forms := map[string]func(string) string{
		"as it is":         func(s string) string { return s },
		"CRLF":             func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"no final newline": func(s string) string { return strings.TrimSuffix(s, "\n") },
		"byte-order mark":  func(s string) string { return byteOrderMark + s },
	}
	for name, sample := range samples {
		for form, save := range forms {
			want := save(change.ReplaceAllString(sample.text, "$2"))
			for _, input := range []string{save(change.ReplaceAllString(sample.text, "$1")), want} {
				if got, err := sample.edit([]byte(input), disks); err != nil || string(got) != want {
					t.Errorf("%s, %s: got %v and\n%s\nwant\n%s", name, form, err, got, want)
				}
			}
		}
	}
}

func TestWhatCannotBeMadeSafe(t *testing.T) {
	for _, c := range []struct {
		edit       Edit
		text, want string
	}{
		{Fstab, "# a\n/dev/xvda1 / ext4 defaults", "line 2: /dev/xvda1 is not a disk"},
		{Fstab, "/dev/sda /raw ext4 nofail", "no lasting UUID"},
		{Fstab, "/dev/vde /clone ext4 defaults", "no lasting UUID"},
		{Fstab, "UUID=x /data xfs logdev=/dev/sda10", "cannot rewrite"},
		{Fstab, "/\x00d\x00e\x00v\x00", "UTF-16"},
		{Fstab, "# a\r/dev/sda1 / ext4\r", "carriage return"},
		{Crypttab, "swap /dev/xvdc /dev/urandom swap", "no lasting UUID"},
		{Crypttab, "swap /dev/vdz1 /dev/urandom swap,nofail", "is not a disk"},
		{Crypttab, "root UUID=l-2 /dev/sda1:/key luks", "cannot rewrite"},
		{Settings, "cryptdevice=/dev/hdb2:root", "cannot rewrite"},
		{Settings, "root=801", "place on a bus"},
		{Settings, "ro resume=8:2", "place on a bus"},
		{Menu, "linux /vmlinuz rootflags=device=/dev/sda1", "cannot rewrite"},
		{GrubEnv, "kernelopts=root=/dev/vdd1\n##", "no room"},
	} {
		if got, err := c.edit([]byte(c.text), disks); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %q and %v, want an error with %q", c.text, got, err, c.want)
		}
	}
}

// Whatever the text, an edit that succeeds is final, and touches no line that
// it has no business with.
func TestEditsOfShuffledText(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, sample := range samples {
		pieces := regexp.MustCompile(`\s+|[^\s=]+=?`).FindAllString(change.ReplaceAllString(sample.text, "$1"), -1)
		for range 200 {
			mixed := slices.Clone(pieces)
			for range 3 {
				mixed[random.IntN(len(mixed))] = pieces[random.IntN(len(pieces))]
			}
			input := strings.Join(mixed, "")
			once, err := sample.edit([]byte(input), disks)
			if err != nil {
				continue
			}
			if twice, err := sample.edit(once, disks); err != nil || string(twice) != string(once) {
				t.Fatalf("%s: %q became %q, and then %q (%v)", name, input, once, twice, err)
			}
			after := strings.Split(string(once), "\n")
			for i, line := range strings.Split(input, "\n") {
				if after[i] != line && !strings.Contains(line, "/dev/") && !strings.Contains(line, "_UUID") {
					t.Fatalf("%s: %q became %q", name, line, after[i])
				}
			}
		}
	}
}

func TestGrubEnvKeepsItsLength(t *testing.T) {
	block := func(root string) string {
		text := "# GRUB Environment Block\nsaved_entry=gnulinux-/dev/sda1\nkernelopts=root=" + root + " ro\n"
		return text + strings.Repeat("#", 1024-len(text))
	}
	for from, to := range map[string]string{"/dev/sda1": "UUID=r-1", "/dev/vdd1": "PARTUUID=p-d", "LABEL=a": "LABEL=a"} {
		if got, err := GrubEnv([]byte(block(from)), disks); err != nil || string(got) != block(to) {
			t.Errorf("%s: got %q, %v", from, got, err)
		}
	}
}

func TestEntries(t *testing.T) {
	got := MenuEntries([]byte(`append root=LABEL=default
menuentry xen {
	multiboot2 /xen.gz
	module2 /vmlinuz-6 root=LABEL=a
	module2 --nounzip /initrd.img-6
}
menuentry windows {
	chainloader +1
}
menuentry two {
	linux /v root=LABEL=b
	initrd (hd0,1)/intel-ucode.img ($root)/i
}
label bare
	append root=PARTUUID=c
`), nil)
	want := []Entry{
		{" /vmlinuz-6 root=LABEL=a", []string{"/initrd.img-6"}},
		{" /v root=LABEL=b", []string{"/intel-ucode.img", "/i"}},
		{" root=PARTUUID=c", nil},
	}
	if !reflect.DeepEqual(got, want) || got[1].Bare() || !got[2].Bare() {
		t.Errorf("got %q, want %q with only the last bare", got, want)
	}
}

func TestAdditions(t *testing.T) {
	const rule = `SUBSYSTEM=="net", ACTION=="add", DRIVERS=="?*", ATTR{address}==`
	modules := []string{"virtio_blk", "virtio_pci"}
	for _, c := range []struct {
		add          func([]byte) []byte
		before, want string
	}{
		{
			func(b []byte) []byte { return InitramfsToolsModules(b, modules) },
			"# virtio_blk\nvirtio-pci force_legacy=1",
			"# virtio_blk\nvirtio-pci force_legacy=1\n# Added by vmprep, to boot on virtio devices.\nvirtio_blk\n",
		},
		{
			func(b []byte) []byte { return DracutDrivers(b, modules) },
			"",
			"# Added by vmprep, to boot on virtio devices.\nadd_drivers+=\" virtio_blk \"\nadd_drivers+=\" virtio_pci \"\n",
		},
		{
			func(b []byte) []byte { return UdevPins(b, []Pin{{"lan0", "02:00:00:00:00:03"}}) },
			"# mine\n" + rule + `"02:00:00:00:00:01", NAME="lan0"` + "\n" + rule + `"02:00:00:00:00:02", NAME="lan1"` + "\n",
			"# mine\n" + rule + `"02:00:00:00:00:02", NAME="lan1"` + "\n" +
				"# Added by vmprep, so that network cards keep their names on other hardware.\n" +
				rule + `"02:00:00:00:00:03", NAME="lan0"` + "\n",
		},
	} {
		for _, input := range []string{c.before, c.want} {
			if got := string(c.add([]byte(input))); got != c.want {
				t.Errorf("got\n%s\nwant\n%s", got, c.want)
			}
		}
	}
}
