//go:build linux

package timesync

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/linux/rootfs"
)

// guest makes a root from lines of "PATH", "PATH: TEXT" and "PATH -> TARGET".
func guest(t *testing.T, layout string) *rootfs.Tree {
	root := t.TempDir()
	for line := range strings.SplitSeq(layout, "\n") {
		name, target, link := strings.Cut(line, " -> ")
		name, text, _ := strings.Cut(name, ": ")
		file := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(file), 0o755)
		if err == nil && link {
			err = os.Symlink(target, file)
		} else if err == nil {
			err = os.WriteFile(file, []byte(text+"\n"), 0o755)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return rootfs.At(root)
}

func TestSource(t *testing.T) {
	const (
		systemd = "/lib/systemd/systemd\n/sbin/init -> /lib/systemd/systemd\n"
		chrony  = "/usr/sbin/chronyd\n/lib/systemd/system/chrony.service: [Unit]"
		wanted  = "\n/etc/systemd/system/multi-user.target.wants/chrony.service -> /lib/systemd/system/chrony.service"
		script  = "/etc/init.d/ntp\n/etc/rc3.d/S02ntp -> ../init.d/ntp"
		ntpdate = "/usr/sbin/ntpdate\n"
	)
	for name, c := range map[string]struct{ layout, want string }{
		"an enabled unit":        {systemd + chrony + wanted, "chrony"},
		"a disabled unit":        {systemd + chrony + "\n/etc/init.d/chrony\n/etc/rc3.d/S01chrony -> ../init.d/chrony", ""},
		"a masked unit":          {systemd + chrony + wanted + "\n/etc/systemd/system/chrony.service -> /dev/null", ""},
		"a unit under busybox":   {"/sbin/init -> /bin/busybox\n/bin/busybox\n/lib/systemd/systemd\n" + chrony + wanted, ""},
		"timesyncd":              {systemd + "/lib/systemd/systemd-timesyncd\n/lib/systemd/system/systemd-timesyncd.service: [Unit]\n/etc/systemd/system/sysinit.target.wants/systemd-timesyncd.service -> /lib/systemd/system/systemd-timesyncd.service", "systemd-timesyncd"},
		"an instance":            {systemd + "/usr/sbin/phc2sys\n/lib/systemd/system/phc2sys@.service: [Unit]\n/etc/systemd/system/multi-user.target.wants/phc2sys@eth0.service -> /lib/systemd/system/phc2sys@.service", "phc2sys"},
		"a script under systemd": {systemd + "/usr/sbin/ntpd\n" + script, "ntp"},
		"a removed package":      {script, ""},
		"Red Hat's SysV":         {"/usr/sbin/ntpd\n/etc/rc.d/init.d/ntpd\n/etc/rc.d/rc3.d/S58ntpd -> ../init.d/ntpd", "ntpd"},
		"a stopped script":       {"/usr/sbin/ntpd\n/etc/rc.d/init.d/ntpd\n/etc/rc.d/rc3.d/K74ntpd -> ../init.d/ntpd", ""},
		"busybox under OpenRC":   {"/bin/busybox\n/usr/sbin/ntpd -> /bin/busybox\n/etc/init.d/ntpd\n/etc/runlevels/default/ntpd -> /etc/init.d/ntpd", "ntpd"},
		"root's crontab":         {ntpdate + "/var/spool/cron/crontabs/root: */5 * * * * /usr/sbin/ntpdate -u ntp >/dev/null", "/var/spool/cron/crontabs/root"},
		"a one-shot daemon":      {"/usr/sbin/ntpd\n/etc/periodic/hourly/time: ntpd -nq -p ntp", "/etc/periodic/hourly/time"},
		"a daemon's log script":  {"/usr/sbin/ntpd\n/etc/cron.daily/ntp: pidof ntpd", ""},
		"a comment":              {ntpdate + "/etc/crontab: # 0 * * * * root ntpdate ntp", ""},
		"a mere query":           {ntpdate + "/etc/crontab: 0 * * * * root ntpdate -q ntp", ""},
		"only at boot":           {ntpdate + "/etc/crontab: @reboot root ntpdate ntp", ""},
		"an old copy":            {ntpdate + "/etc/cron.d/time.rpmsave: 0 * * * * root ntpdate ntp", ""},
		"a missing program":      {"/etc/cron.d/time: 0 * * * * root sntp -S ntp", ""},
	} {
		if got := Source(guest(t, c.layout)); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
