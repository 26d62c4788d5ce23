//go:build linux && peer

package bootsafe

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/lvmconf"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/multipath"
	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/udev"
)

// A peerVM is the throwaway VM of vmtests/peers. Its disks sdb and vda are blank.
type peerVM struct{ t *testing.T }

func inPeerVM(t *testing.T) peerVM {
	if !strings.Contains(newSystem("/").Value("/proc/cmdline"), "vmprep.lab.peers") {
		t.Fatal("this test writes to disks, and runs only in the VM of vmtests/peers")
	}
	vm := peerVM{t}
	vm.sh(`grep -x blank-vda /sys/block/vda/serial; rm -rf /etc/lvm/*; for d in sdb vda; do dd if=/dev/zero of=/dev/$d bs=1M count=2 conv=fsync; done`)
	return vm
}

func (vm peerVM) try(script string) (string, error) {
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func (vm peerVM) sh(script string) string {
	vm.t.Helper()
	out, err := vm.try(script)
	if err != nil {
		vm.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// apply runs one rule on the VM itself, as a prep to platform 3 would.
func (vm peerVM) apply(rule func(*plan) error) {
	vm.t.Helper()
	sys := newSystem("/")
	facts, err := probe(vm.t.Context(), sys)
	must(vm.t, err)
	p := &plan{Guest: Guest{Facts: facts}, sys: sys, virtio: true}
	if p.block(rule(p)); len(p.blockers)+len(p.warnings) > 0 {
		vm.t.Fatalf("found %v and %v", p.blockers, p.warnings)
	}
	must(vm.t, sys.Commit(func(phrase string) { vm.t.Log(phrase) }))
}

// volumes returns the disks on which LVM sees a physical volume.
func (vm peerVM) volumes() []string {
	out, _ := vm.try("pvs --nohints --noheadings -o pv_name 2>/dev/null")
	return strings.Fields(out)
}

const moveToVirtio = `dd if=/dev/sdb of=/dev/vda bs=1M count=2 conv=fsync; dd if=/dev/zero of=/dev/sdb bs=1M count=2 conv=fsync`

func TestPeerLVMFilters(t *testing.T) {
	vm := inPeerVM(t)
	vm.sh(`pvcreate /dev/sdb; mkdir -p /dev/disk/by-id; ln -sf ../../sdb /dev/disk/by-id/ata-B`)
	defer os.Remove("/dev/disk/by-id/ata-B")
	for _, files := range [][2]string{
		{`devices { filter = [ "a|^/dev/sdb$|", # the system disk` + "\n" + `"r|.*|" ] }`},
		{`devices { filter = [ "r|/dev/.*/by-id/.*|", "a/.*/" ] }`},
		{`devices { filter = [ "r|/dev/.*/by-id/.*|" ] }`},
		{`devices { filter = [ "a|by-id/ata|", "r|.*|" ] }`},
		{`devices { filter = [ "r|sdb|", "a|.*|" ] }`},
		{`devices { filter = [ "a|sdc|" ] }`},
		{`devices { filter = "r(sd[a-c])" }`},
		{`devices { filter = [ 'r#s\db#', ] }`},
		{`devices { filter = [ "r|sdb{1}|" ] }`},
		{`devices { filter = [ "r|sd[^a]|" ] global_filter = "a|.*|" }`},
		{`devices { filter = "a|.*|" filter = "r|.*|" }`},
		{`devices { filter = "r|.*|" } devices { filter = "a|.*|" }`},
		{`devices/global_filter = "r|sdb|"`},
		{`filter = "r|.*|" global { filter = "r|.*|" }`},
		{`devices { filter = [ "r|.*|" ] }`, `devices { filter = [ "a|sdb|" ] }`},
		{`devices { filter = [ "r|.*|" ] }`, `devices { filter = [ "a|sdc|" ] }`},
		{`devices { global_filter = [ "r|.*|" ] }`, `devices { global_filter = [ "a|sdc|" ] }`},
	} {
		tree{lvmconf.Files[0]: files[0] + "\n", lvmconf.Files[1]: files[1] + "\nlocal {\n}\n"}.write(t, "/")
		configs, err := lvmConfigs(os.ReadFile)
		must(t, err)
		accepted := true
		for _, setting := range lvmconf.FilterSettings {
			filter, err := lvmconf.FilterOf(setting, configs...)
			must(t, err)
			accepted = accepted && filter.Accepts("/dev/sdb", "/dev/disk/by-id/ata-B")
		}
		if seen := vm.volumes(); accepted != (len(seen) == 1) {
			t.Errorf("%q: accepted is %t, and LVM sees %q", files, accepted, seen)
		}
	}
}

func TestPeerLVMFindsAVolumeThatMoved(t *testing.T) {
	for name, c := range map[string]struct {
		setup string
		rule  func(*plan) error
	}{
		"filter": {
			`echo 'devices { filter = [ "a|^/dev/sdb$|", "r|.*|" ] }' >/etc/lvm/lvm.conf; pvcreate /dev/sdb`,
			func(p *plan) error { return p.mendLVMFilters(t.Context()) },
		},
		"devices file": {
			`printf 'devices {\n\tuse_devicesfile = 1\n}\n' >/etc/lvm/lvm.conf; pvcreate /dev/sdb
				sed -i 's/^IDTYPE=[^ ]* IDNAME=[^ ]*/IDTYPE=sys_wwid IDNAME=naa.6000c291/' /etc/lvm/devices/system.devices`,
			func(p *plan) error { return p.mendLVMDevices(t.Context()) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			vm := inPeerVM(t)
			vm.sh(c.setup + "; " + moveToVirtio)
			if seen := vm.volumes(); len(seen) > 0 {
				t.Fatalf("LVM sees %q with no help", seen)
			}
			vm.sh("rm -r /etc/lvm/*; dd if=/dev/zero of=/dev/vda bs=1M count=2 conv=fsync; " + c.setup)
			vm.apply(c.rule)
			before := vm.volumes()
			vm.sh(moveToVirtio)
			if after := vm.volumes(); !slices.Equal(before, []string{"/dev/sdb"}) || !slices.Equal(after, []string{"/dev/vda"}) {
				t.Errorf("LVM saw %q, and sees %q", before, after)
			}
		})
	}
}

// udevSays returns what udev would do with a disk under the given rules.
func (vm peerVM) udevSays(rules, disk string) string {
	tree{"/etc/udev/rules.d/99-peer.rules": rules}.write(vm.t, "/")
	defer os.Remove("/etc/udev/rules.d/99-peer.rules")
	return vm.sh("udevadm test /sys/block/" + disk + " 2>/dev/null")
}

func TestPeerUdevRulesForDisks(t *testing.T) {
	vm := inPeerVM(t)
	conditions := []string{
		`KERNEL=="sd?"`, `KERNEL=="[sv]d*"`, `KERNEL=="sdb|vdb|vda"`, `KERNEL!="vd*"`, `KERNEL=="?d[!z]"`, `KERNEL=="[!v]d*"`,
		"KERNEL==\"sd*\", \\\n# a comment\n  ACTION==\"add\"", `KERNEL = = "sd*"`, `SUBSYSTEM=="block" KERNEL=="s*"`,
		`SUBSYSTEM=="block", SUBSYSTEMS=="scsi"`, `SUBSYSTEM=="block", ENV{ID_BUS}=="ata"`, `SUBSYSTEM=="block", ATTRS{model}=="QEMU HARDDISK"`,
		`ENV{ID_SERIAL}=="QEMU_HARDDISK_blank-*"`, `SUBSYSTEM=="block", ENV{DEVTYPE}=="disk"`, `SUBSYSTEM=="block", ATTRS{vendor}=="NETAPP"`,
		"KERNEL!=\"sd*\", GOTO=\"end\"\nACTION==\"add\"",
	}
	var rules []string
	for i, c := range conditions {
		rules = append(rules, c+`, SYMLINK+="peer/`+string(rune('a'+i))+"\"\nLABEL=\"end\"\n")
	}
	old, virtio := vm.udevSays(strings.Join(rules, ""), "sdb"), vm.udevSays(strings.Join(rules, ""), "vda")
	for i, rule := range rules {
		link := "/dev/peer/" + string(rune('a'+i))
		found := slices.ContainsFunc(withGuards(udev.Parse(rule)), func(r udev.Rule) bool {
			_, bound := picksByBus(r, nil)
			return bound && slices.ContainsFunc(r.Pairs, grantsAccess)
		})
		if lost := strings.Contains(old, link) && !strings.Contains(virtio, link); found != lost {
			t.Errorf("%s: found is %t, and udev's loss of the link %t", rule, found, lost)
		}
	}
}

func TestPeerGRUBsDiskKeepsItsLink(t *testing.T) {
	vm := inPeerVM(t)
	sector := make([]byte, 512)
	copy(sector[0x180:], "GRUB")
	copy(sector[440:], "\xef\xbe\xad\x0e\x00\x00"+"\x80\x00\x00\x00\x83\x00\x00\x00\x00\x08\x00\x00\x00\x08\x00\x00")
	copy(sector[510:], "\x55\xaa")
	must(t, os.WriteFile("/dev/sdb", sector, 0o600))
	vm.sh(`echo 'grub-pc grub-pc/install_devices multiselect /dev/disk/by-id/scsi-36000c291' | debconf-set-selections`)
	vm.apply(func(p *plan) error { return p.mendInstallDevices(t.Context()) })
	link := strings.TrimPrefix(vm.sh("echo get grub-pc/install_devices | debconf-communicate -f noninteractive"), "0 ")
	old := vm.udevSays("", "sdb")
	vm.sh(moveToVirtio)
	if virtio := vm.udevSays("", "vda"); link != bootconf.TableLink("0eadbeef") || !strings.Contains(old, link) || !strings.Contains(virtio, link) {
		t.Errorf("debconf has %s, and udev says\n%s\nand\n%s", link, old, virtio)
	}
}

func TestPeerMultipathConfig(t *testing.T) {
	const conf = `# multipath { alias no }
blacklist {
	wwid hidden
}
multipaths {
	multipath {
		wwid "36000c291" ! the system
		alias root#disk
	}
	multipath {
		wwid	36000c292
		# alias old
	}
}
`
	vm := inPeerVM(t)
	tree{"/etc/multipath.conf": conf}.write(t, "/")
	defer os.Remove("/etc/multipath.conf")
	want := strings.Fields(vm.sh(`multipath -t | sed -n '/^multipaths/,$p' | awk '$1 == "wwid" || $1 == "alias" {print $2}' | tr -d '"'`))
	if got := multipath.Config(conf); len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("got %q, and multipath has %q", got, want)
	}
}

// Only root can mark a file so.
func TestPeerAnImmutableFileIsNamedBeforeAnythingChanges(t *testing.T) {
	inPeerVM(t)
	g := newGuest(t)
	f, err := os.Open(g.Root + "/etc/fstab")
	must(t, err)
	defer f.Close()
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	must(t, err)
	const immutable = 0x10
	must(t, unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags|immutable)))
	defer func() { must(t, unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags))) }()
	before := g.files()
	wantRefusal(t, g.run(), notWritten, "/etc/fstab is marked immutable or append-only; lift that with `chattr")
	compare(t, g.files(), before)
}
