//go:build linux

package bootsafe

import (
	"context"
	"io"
	"reflect"
	"slices"
	"testing"

	"github.com/vmprep/vmprep/guestagent/internal/bootsafe/bootconf"
)

func TestProbe(t *testing.T) {
	sys := newSystem(t.TempDir())
	tree{
		"/proc/cmdline":                     "root=/dev/sda1\n",
		"/proc/modules":                     "ata_piix 45056 1 - Live\nlibata 401408 1 ata_piix, Live\n",
		"/sys/class/block/dm-0/size":        "",
		"/sys/class/block/hdc/device/media": "cdrom\n",
		"/sys/class/block/sda1/size":        "",
		"/sys/class/block/sr0/size":         "",
		"/dev/disk/by-id/ata-A-part1":       "-> ../../sda1",
		"/dev/mapper/vg-a":                  "-> ../dm-0",
		"/dev/dm-0":                         "",
		"/dev/sda1":                         "",

		"/sys/devices/3/driver":                         "-> /sys/drivers/e1000",
		"/sys/drivers/e1000/bind":                       "",
		"/sys/class/net/bond0/type":                     "1\n",
		"/sys/class/net/ens3/type":                      "1\n",
		"/sys/class/net/ens3/device":                    "-> ../../../devices/3",
		"/sys/class/net/ens3/address":                   "the bond's\n",
		"/sys/class/net/ens3/addr_assign_type":          "3\n",
		"/sys/class/net/ens3/bonding_slave/perm_hwaddr": "its own\n",
	}.write(t, sys.Root())
	sys.run = func(_ context.Context, _ io.Reader, out io.Writer, argv ...string) error {
		if want := []string{"blkid", "-c", "/dev/null", "/dev/dm-0", "/dev/sda1"}; !slices.Equal(argv, want) {
			t.Errorf("ran %q, want %q", argv, want)
		}
		_, err := io.WriteString(out, `/dev/mapper/vg-a: UUID="v" UUID_SUB="sub" TYPE="btrfs"
/dev/sda1: UUID="u" LABEL="x\" UUID=\"forged" TYPE="ext4" PARTUUID="p"
`)
		return err
	}

	got, err := probe(t.Context(), sys)
	want := Facts{
		Disks: bootconf.Disks{
			{Names: []string{"/dev/dm-0", "/dev/mapper/vg-a"}, Type: "btrfs", UUID: "v"},
			{Names: []string{"/dev/sda1", "/dev/disk/by-id/ata-A-part1"}, Type: "ext4", UUID: "u", PartUUID: "p"},
		},
		NICs:    []NIC{{Name: "ens3", MAC: "its own", Driver: "e1000", Slot: "/sys/devices/3"}},
		Cmdline: "root=/dev/sda1",
		Modules: []string{"ata_piix", "libata"},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v, want %+v", got, err, want)
	}
}
