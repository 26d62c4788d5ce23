//go:build linux

package kernelage

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// defaultKernel returns the path that GRUB starts by default, or "".
func defaultKernel(tree *rootfs.Tree) string {
	for _, dir := range []string{"/boot/grub2", "/boot/grub"} {
		if menu := tree.Value(dir + "/grub.cfg"); menu != "" {
			return grub2Default(menu, tree.Value(dir+"/grubenv"))
		}
	}
	for _, name := range tree.Glob("/boot/grub/grub.conf", "/boot/grub/menu.lst", "/boot/efi/EFI/*/grub.conf") {
		if menu := tree.Value(name); menu != "" {
			return legacyDefault(menu)
		}
	}
	return ""
}

// legacyDefault reads a menu of GRUB legacy. It cannot follow "default saved".
func legacyDefault(menu string) string {
	chosen, entry := "0", -1
	for line := range strings.Lines(menu) {
		words := strings.Fields(strings.Replace(line, "=", " ", 1))
		switch {
		case len(words) > 0 && words[0] == "title":
			entry++
		case len(words) < 2:
		case words[0] == "default":
			chosen = words[1]
		// Under Xen, Linux is a module.
		case (words[0] == "kernel" || words[0] == "module") && chosen == strconv.Itoa(entry) && strings.Contains(line, "vmlinu"):
			return words[slices.IndexFunc(words, func(w string) bool { return strings.Contains(w, "vmlinu") })]
		}
	}
	return ""
}

// grub2Default reads a menu as grub-mkconfig writes it. The default is a path
// of numbers, titles or IDs through its submenus, with ">" between them.
func grub2Default(menu, env string) string {
	var (
		chosen = []string{"0"}
		counts = []int{0} // Of the entries so far, at each depth.
		// onPath has, for each open block, whether the default is in it.
		onPath []bool
	)
	for line := range strings.Lines(menu) {
		line = strings.TrimSpace(line)
		words, depth := strings.Fields(line), len(onPath)
		switch {
		case len(words) == 0:
		case strings.HasPrefix(line, "set default=") && !strings.Contains(line, "next_entry"):
			value := strings.Trim(strings.TrimPrefix(line, "set default="), `"'`)
			if strings.Contains(value, "saved_entry") {
				_, value, _ = strings.Cut(env, "\nsaved_entry=")
				value, _, _ = strings.Cut(value, "\n")
			}
			chosen = strings.Split(cmp.Or(value, "0"), ">")
		case words[0] == "menuentry", words[0] == "submenu":
			onPath = append(onPath, depth < len(chosen) && namesEntry(chosen[depth], counts[depth], line))
			counts[depth]++
			counts = append(counts, 0)
		case line == "}" && depth > 0:
			onPath, counts = onPath[:depth-1], counts[:depth]
		case strings.HasPrefix(words[0], "linux") && len(words) > 1 && depth > 0 && !slices.Contains(onPath, false):
			return words[1]
		}
	}
	return ""
}

func namesEntry(name string, number int, heading string) bool {
	return name == strconv.Itoa(number) || strings.Contains(heading, "'"+name+"'") || strings.Contains(heading, `"`+name+`"`)
}
