//go:build linux

package bootsafe

import (
	"fmt"
	"path"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

func probeNICs(sys system) []NIC {
	const (
		ethernet  = "1"
		permanent = "0"
	)
	var nics []NIC
	for _, dir := range sys.Glob("/sys/class/net/*") {
		if !sys.Exists(dir+"/device/driver") || sys.Value(dir+"/type") != ethernet {
			continue
		}
		nic := NIC{
			Name:   path.Base(dir),
			MAC:    sys.Value(dir + "/bonding_slave/perm_hwaddr"),
			Driver: path.Base(sys.Resolve(dir + "/device/driver")),
			Slot:   sys.Resolve(dir + "/device"),
		}
		if nic.MAC == "" && sys.Value(dir+"/addr_assign_type") == permanent {
			nic.MAC = sys.Value(dir + "/address")
		}
		if nic.MAC == "" && sys.Root() == "/" {
			nic.MAC = permanentMAC(nic.Name)
		}
		nics = append(nics, nic)
	}
	return nics
}

// permanentMAC asks as `ethtool -P` does. sysfs has only the address in use,
// which a team or a profile may have replaced. It returns "" if there is none.
func permanentMAC(name string) string {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	// These are struct ethtool_perm_addr and struct ifreq.
	answer := struct {
		command, size uint32
		address       [6]byte
	}{command: unix.ETHTOOL_GPERMADDR, size: 6}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&answer)}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 || answer.address == [6]byte{} {
		return ""
	}
	return strings.ReplaceAll(fmt.Sprintf("% x", answer.address), " ", ":")
}
