//go:build linux

package kernelage

import (
	"os"
	"testing"
	"testing/fstest"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

func TestTooOld(t *testing.T) {
	const (
		old, recent = "2.6.32-754.el6.x86_64", "3.10.0-1160.el7.x86_64"
		legacy      = "title UEK\n\tkernel /vmlinuz-" + recent + " root=/dev/sda1\ntitle RHCK\n\tkernel (hd0,0)/vmlinuz-" + old + " ro\n"
		grub2       = "function load_video {\n insmod vbe\n}\nmenuentry 'Linux' {\n linux /vmlinuz-" + recent + "\n}\n" +
			"submenu 'Advanced' $menuentry_id_option 'more' {\n menuentry 'New' {\n  linux16 /vmlinuz-" + recent + "\n }\n" +
			" menuentry \"Old\" {\n  linux16 /vmlinuz-" + old + " ro\n }\n}\n"
		saved = "set default=\"${next_entry}\"\nset default=\"${saved_entry}\"\n"
	)
	both := []string{old, recent}
	for name, c := range map[string]struct {
		kernels []string
		files   map[string]string
		want    string
	}{
		"no kernel":              {},
		"only an old one":        {kernels: []string{old}, want: old},
		"SLES 11":                {kernels: []string{"3.0.101-108-default"}, want: "3.0.101-108-default"},
		"Debian 7":               {kernels: []string{"3.2.0-4-amd64"}},
		"Alpine":                 {kernels: []string{"virt"}},
		"both, and no menu":      {kernels: both},
		"a menu alone":           {files: map[string]string{"grub/grub.conf": "default=1\n" + legacy}, want: old},
		"legacy starts the new":  {kernels: both, files: map[string]string{"grub/grub.conf": legacy}},
		"legacy starts the old":  {kernels: both, files: map[string]string{"grub/menu.lst": "default 1\n" + legacy}, want: old},
		"legacy, saved":          {kernels: both, files: map[string]string{"grub/menu.lst": "default saved\n" + legacy}},
		"a stale menu":           {kernels: []string{recent}, files: map[string]string{"grub/menu.lst": "default 1\n" + legacy}},
		"a menu GRUB 2 replaced": {kernels: both, files: map[string]string{"grub/menu.lst": "default 1\n" + legacy, "grub/grub.cfg": grub2}},
		"GRUB 2 by number":       {kernels: both, files: map[string]string{"grub/grub.cfg": "set default=\"1>1\"\n" + grub2}, want: old},
		"GRUB 2, nothing saved":  {kernels: both, files: map[string]string{"grub2/grub.cfg": saved + grub2}},
		"GRUB 2 by saved title": {kernels: both, want: old, files: map[string]string{
			"grub2/grub.cfg": saved + grub2, "grub2/grubenv": "# GRUB Environment Block\nsaved_entry=more>Old\n####",
		}},
	} {
		root, boot := t.TempDir(), fstest.MapFS{}
		for _, version := range c.kernels {
			boot["boot/vmlinuz-"+version] = &fstest.MapFile{}
		}
		for file, text := range c.files {
			boot["boot/"+file] = &fstest.MapFile{Data: []byte(text)}
		}
		if err := os.CopyFS(root, boot); err != nil {
			t.Fatal(err)
		}
		if version, old := TooOld(rootfs.At(root)); old != (c.want != "") || old && version != c.want {
			t.Errorf("%s: got %q, %t; want %q", name, version, old, c.want)
		}
	}
}
