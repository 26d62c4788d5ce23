//go:build linux

package packages

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/catalogue"
)

// files writes a guest's files, as executables.
func (g *guest) files(texts map[string]string) {
	g.Helper()
	for name, text := range texts {
		write(g.T, filepath.Join(g.root, name), text)
	}
}

func TestFindsTarballsWhereTheirInstallersPutThem(t *testing.T) {
	t.Parallel()
	g := newGuest(t, "")
	g.files(map[string]string{
		"etc/vmware-tools/locations": "answer BINDIR /old\nanswer RESTORE_RAMDISK_CMD /sbin/dracut -f KREL\nanswer RESTORE_RAMDISK_KERNELS 3.10.0\n" +
			"file /usr/sbin/vmtoolsd 1400000000\nremove_answer BINDIR\nanswer BINDIR /srv/vm tools [1]/bin",
		"old/vmware-uninstall-tools.pl": "#!/bin/sh\nexit 1",
		// It goes only if it would not rebuild.
		"srv/vm tools [1]/bin/vmware-uninstall-tools.pl": "#!/bin/sh\n" +
			`[ "$(grep -c '^remove_answer RESTORE_RAMDISK_' '` + g.root + `/etc/vmware-tools/locations')" = 2 ] && rm "$0"`,
		"var/lib/VBoxGuestAdditions/config": "# INSTALL_DIR=/old\nINSTALL_DIR='/old'\nINSTALL_DIR='/srv/vbox'\nUNINSTALL='uninstall.sh'\n",
		"srv/vbox/uninstall.sh":             "#!/bin/sh\nrm \"$0\"",
	})
	s := At(g.root)
	planned, err := s.Plan(t.Context(), g.job)
	if err != nil || len(planned) != 2 || !s.MayRebuildInitramfs(t.Context(), g.job.Catalogue) {
		t.Fatalf("planned %+v, error %v", planned, err)
	}
	g.wantChanges()
	must(t, s.Remove(t.Context(), g.job))
	g.wantChanges("cancelled the answers RESTORE_RAMDISK_* in /etc/vmware-tools/locations", "removed VMware Tools", "removed VirtualBox Guest Additions")
}

func TestATarballInItsUsualPlaceIsListedOnce(t *testing.T) {
	t.Parallel()
	g := newGuest(t, "")
	g.files(map[string]string{"etc/vmware-tools/locations": "answer BINDIR /usr/bin/\n", "usr/bin/vmware-uninstall-tools.pl": "#!/bin/sh"})
	if found, err := At(g.root).Scan(t.Context(), g.job.Catalogue); err != nil || len(found) != 1 {
		t.Errorf("found %+v, error %v", found, err)
	}
}

func TestOnlyKernelModulesMayRebuildTheInitramfs(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]bool{
		"open-vm-tools": false, "hyperv-daemons": false, "zfs-dkms": false, "linux-cloud-tools-common": false,
		"open-vm-tools-dkms": true, "kmod-vmware-tools-pvscsi": true, "vmware-guest-kmp-default": true,
		"VMwareTools": true, "vmware-tools-core": true, "microsoft-hyper-v": true, "virtualbox-guest-dkms": true,
	} {
		g := newGuest(t, protocol.FormatDeb)
		g.files(map[string]string{"var/lib/dpkg/status": "Package: " + name + "\nStatus: install ok installed\n"})
		if got := At(g.root).MayRebuildInitramfs(t.Context(), g.job.Catalogue); got != want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

func TestCancellingAnswersOnlyAppends(t *testing.T) {
	t.Parallel()
	record := catalogue.InstallRecord{Cancel: []string{"RESTORE_RAMDISK_*"}}
	r := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		var lines []string
		for range r.IntN(10) {
			lines = append(lines, fmt.Sprint(pick(r, "answer ", "answer ", "remove_answer ", "# answer ", "file "),
				pick(r, "BINDIR", "RESTORE_RAMDISK_CMD", "RESTORE_RAMDISK_ONECALL", "RESTORE"), pick(r, "", " 1", " /a b")))
		}
		before := strings.Join(lines, "\n") + pick(r, "", "\n")
		after := cancelAnswers(record, before)
		if !strings.HasPrefix(after, before) || cancelAnswers(record, after) != after {
			t.Fatalf("%q became %q", before, after)
		}
		for key, value := range answers(before) {
			if got, kept := answers(after)[key]; kept == strings.HasPrefix(key, "RESTORE_RAMDISK_") || kept && got != value {
				t.Fatalf("%s is wrong in %q", key, after)
			}
		}
	}
}
