//go:build soak

package vmware

import (
	"strings"
	"testing"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func TestSoakAGuestLikeRHELComesBackTheSame(t *testing.T) {
	story{
		guest: RHEL,
		old:   drivers{"sym53c8xx", "vmxnet3"},
		arrived: `test "$(getenforce)" = Enforcing; test ! -e /dev/data/srv
			lsinitrd /boot/initrd.img-$(uname -r) >/run/list; grep sym53c8xx /run/list; lacks 'virtio.*\.ko' /run/list`,
		// Relabelling the whole disk would correct the canary's label.
		mended: `test "$(getenforce)" = Enforcing; test ! -e /.autorelabel
			stat -c %C /etc/canary | grep :tmp_t:
			find / /boot -xdev -context '*:unlabeled_t:*' >/run/list; lacks . /run/list
			# Backups keep their originals' labels, and system.devices_new is LVM's own.
			find /boot /etc /usr /var/lib -xdev -cnewer /etc/canary ! -path '/var/lib/vmprep-boot-backup/*' ! -name system.devices_new >/run/changed
			grep -q vmprep /run/changed
			echo /etc/canary >>/run/changed
			xargs -d '\n' matchpathcon -V </run/changed | grep -v ' verified.$' >/run/list
			grep '^/etc/canary has context' /run/list; lacks -v ^/etc/canary /run/list
			timeout 120 sh -c 'until mountpoint -q /srv; do sleep 1; done'; grep 'the data volume' /srv/data`,
	}.run(t)
}

func TestSoakAUEFIGuestWithTwoDisksComesBackTheSame(t *testing.T) {
	twoDisks(UEFI, "test -d /sys/firmware/efi").run(t)
}

// Under BIOS the second disk needs no place in the boot order until it is on virtio.
func TestSoakABIOSGuestWithTwoDisksComesBackTheSame(t *testing.T) {
	guest := UEFI
	guest.Hardware.UEFI = false
	twoDisks(guest, "test ! -d /sys/firmware/efi").run(t)
}

func twoDisks(guest Guest, checkFirmware string) story {
	check := checkFirmware + `
		boot=$(lsblk -n -o PKNAME $(findmnt -n -o SOURCE /boot)); root=$(lsblk -n -o PKNAME $(findmnt -n -o SOURCE /))
		test "$boot" != "$root"`
	return story{
		guest: guest,
		old:   drivers{"ahci", "e1000e"},
		arrived: check + `
			lsinitramfs /boot/initrd.img-$(uname -r) >/run/list; grep ahci /run/list; lacks virtio /run/list`,
		mended: check,
	}
}

// This shows that the stand-in has the faults from which vmprep saves it.
func TestSoakAGuestLikeUbuntuIsLostIfItsToolsAreRemovedByHand(t *testing.T) {
	t.Parallel()
	vm := Ubuntu.Arrive(t)
	vm.Start()
	const identity = "cat /etc/ssh/ssh_host_ed25519_key.pub"
	key := vm.Exec("grep -q bond0.40 /etc/netplan/50-cloud-init.yaml; " + identity)

	vm.Exec("dpkg --purge ubuntu-server open-vm-tools")
	lab.Contains(t, vm.Exec("apt-get -s autoremove"), "Remv cloud-init ", "Remv netplan.io ", "Remv openssh-server ")
	vm.Spawn("poweroff")
	vm.WaitState("shut off")
	vm.Start()

	if vm.Exec(identity) == key {
		t.Error("cloud-init kept the host key without its source")
	}
	if netplan := vm.Exec("cat /etc/netplan/50-cloud-init.yaml"); strings.Contains(netplan, "bond0.40") {
		t.Errorf("cloud-init kept the network's settings without its source:\n%s", netplan)
	}
}
