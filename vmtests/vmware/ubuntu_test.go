package vmware

import "testing"

func TestAGuestLikeUbuntuComesBackTheSame(t *testing.T) {
	story{
		guest: Ubuntu,
		old:   drivers{"ata_piix", "e1000"},
		arrived: `dpkg -s ubuntu-server; apt-mark showauto | grep -x netplan.io
			lsinitramfs /boot/initrd.img-$(uname -r) >/run/list; grep ata_piix /run/list; lacks virtio /run/list`,
		mended: `dpkg --get-selections >/run/list; lacks ^ubuntu-server /run/list
			apt-get -s autoremove >/run/list; lacks ^Remv /run/list
			test "$(wc -w </sys/class/net/bond0/bonding/slaves)" = 2`,
	}.run(t)
}
