package lab

import (
	"context"
	"encoding/xml"
	"os"
	"sync"
	"syscall"
)

// emulateVariable forces emulation when it is set to 1.
const emulateVariable = "VMPREP_LAB_EMULATE"

const kvmDevice = "/dev/kvm"

// kvmChoice is made once, so that every guest of a program runs alike.
var kvmChoice struct {
	once sync.Once
	kvm  bool
}

// Emulated reports whether the lab emulates its guests. It does unless its own
// libvirtd, which may run as another user, offers KVM.
func Emulated() bool {
	return !chooseKVM(func() (offered bool) {
		// A libvirtd that cannot start says why, and offers nothing.
		Scope(context.Background(), func(t T) { offered = StartLibvirtd(t).offersKVM() })
		return offered
	})
}

// DomainType is libvirt's name for the lab's choice: "kvm" or "qemu".
func DomainType() string {
	if Emulated() {
		return "qemu"
	}
	return "kvm"
}

// Accel is QEMU's name for the lab's choice: "kvm" or "tcg".
func Accel() string {
	if Emulated() {
		return "tcg"
	}
	return "kvm"
}

// domainType is [DomainType], without a second daemon started only to ask it.
func (l *Libvirtd) domainType() string {
	chooseKVM(l.offersKVM)
	return DomainType()
}

func chooseKVM(offered func() bool) bool {
	kvmChoice.once.Do(func() { kvmChoice.kvm = os.Getenv(emulateVariable) != "1" && offered() })
	return kvmChoice.kvm
}

func (l *Libvirtd) offersKVM() bool {
	l.t.Helper()
	offered, err := listsKVM(l.Virsh("capabilities"))
	Must(l.t, err)
	return offered
}

// listsKVM reports whether libvirt's capabilities have KVM for the lab's guests.
func listsKVM(capabilities string) (bool, error) {
	var parsed struct {
		Arches []struct {
			Name    string `xml:"name,attr"`
			Domains []struct {
				Type string `xml:"type,attr"`
			} `xml:"domain"`
		} `xml:"guest>arch"`
	}
	err := xml.Unmarshal([]byte(capabilities), &parsed)
	for _, arch := range parsed.Arches {
		for _, domain := range arch.Domains {
			if arch.Name == "x86_64" && domain.Type == "kvm" {
				return true, err
			}
		}
	}
	return false, err
}

// kvmGroups returns the group through which libvirtd's user may reach KVM.
// Root's group would open much else, so it is never given.
func kvmGroups() []uint32 {
	var device syscall.Stat_t
	if syscall.Stat(kvmDevice, &device) != nil || device.Gid == 0 {
		return nil
	}
	return []uint32{device.Gid}
}
