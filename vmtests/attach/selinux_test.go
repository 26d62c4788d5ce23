package attach_test

import (
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

// showLabels is a package's script. It lists what has no label, apart from the
// files of its own installation, then some labels, and kills the package manager
// to have them shown: rpm would overlook a failure.
const showLabels = `
booted=$(awk '/^btime/ {print $2}' /proc/stat)
echo unlabelled: $(find /.a* /boot /etc /usr /var 2>/dev/null | tr '\n' '\0' | xargs -0 /usr/bin/stat -c '%C %Z %n' 2>/dev/null |
	awk -v booted=$booted '$1 == "?" && $2 < booted && $3 !~ "^/boot/efi" {print $3}') end
/usr/bin/stat -c '%n %C' /etc/site.conf /var/is-here /etc/fstab /etc/rc2.d/S90vmprep-guest /usr/local/sbin/vmprep-guest \
	/usr/share/monitor /boot/new /var/tmp/new /var/site/deep/* | sed 's/system_u:object_r://'
mkdir /tmp/root && mount -o bind / /tmp/root && /usr/bin/stat -c 'under /sys %C' /tmp/root/sys
kill -KILL $PPID`

// wantLabelled checks a guest of layouts.sh that has been updated.
func (h host) wantLabelled(name string) {
	h.t.Helper()
	h.offer("deb", "extra", "1.0", showLabels)
	h.offer("rpm", "extra", "1.0", strings.ReplaceAll(showLabels, "%", "%%"))
	wantText(h.t, h.attach("PAYLOAD_INSTALL_FAILED", "-U", h.detach(name)).Error.Output,
		"unlabelled: end", "/etc/site.conf own_t", "/var/is-here own_t", "/etc/fstab etc_t", "S90vmprep-guest link_t",
		"/usr/local/sbin/vmprep-guest bin_t", "/usr/share/monitor usr_t", "/boot/new boot_t", "/var/tmp/new tmp_t",
		"/var/site/deep/a [b] site_t", "under /sys system_u:object_r:root_t")
}

// wantNoSearch checks in an attach's output that fanotify covered every filesystem.
func wantNoSearch(t *testing.T, out string) {
	t.Helper()
	if strings.Contains(out, "searching") {
		t.Errorf("a filesystem was searched:\n%s", out)
	}
}

func TestAGuestThatCannotBeLabelledRelabelsItself(t *testing.T) {
	t.Parallel()
	h := startHost(t)
	disk := h.editedDisk("broken.raw", `printf 'SELINUX=enforcing\nSELINUXTYPE=tiny\n' >etc/selinux/config
		echo '/etc/( system_u:object_r:etc_t:s0' >>etc/selinux/tiny/contexts/files/file_contexts`)
	wantText(t, h.Vmprep("attach", "-u", h.domain("broken", disk)), "SELINUX_FULL_RELABEL", "setfiles", "long first boot", "updated and attached")
	if !strings.Contains(lab.Run(t, "debugfs", "-R", "ls /", disk), ".autorelabel") {
		t.Errorf("the guest has no /.autorelabel")
	}
}
