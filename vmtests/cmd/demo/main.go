// Command demo takes a guest like Ubuntu Server, as VMware left it, to virtio
// under a private libvirtd, and shows it before and after.
package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/vmprep/vmprep/vmtests/lab"
	"github.com/vmprep/vmprep/vmtests/vmware"
)

func main() {
	lab.Main(func(t lab.T) {
		lab.InstallLists(t, "lab")
		if lab.Emulated() {
			fmt.Println("The lab is not using KVM, so the guest is emulated and this takes a few minutes.")
		}
		vm := vmware.Ubuntu.Arrive(t)
		address := vm.Guest.Address.Addr()
		fmt.Printf("\n%s is like Ubuntu Server, as VMware left it. Its address, %s, is on\n", vm.Name, address)
		fmt.Printf("VLAN %d of a bond of two cards. The host's config says which card is which:\n\n%s\n", vm.Guest.VLAN, vm.Guest.Config())
		fmt.Println("Booting it under a private libvirtd.")
		vm.Start()
		vm.WaitQEMUAgent()

		describe("Before", vm)
		row(address.String(), map[bool]string{true: "answers from outside", false: "does not answer"}[vm.Answers()])
		row("SSH host key", ssh.FingerprintSHA256(vm.OldKeys[0]))

		args := []string{"start", vm.Name, "--platform", "3", "--wait"}
		fmt.Printf("\n$ vmprep %s\n", strings.Join(args, " "))
		start := vm.Host.Command(t.Context(), args...)
		start.Stdout, start.Stderr = os.Stdout, os.Stderr
		lab.Must(t, start.Run())
		vm.WaitReady()

		describe("After", vm)
		keys := vm.WaitKeys()
		row(address.String(), "answers from outside")
		row("SSH host key", ssh.FingerprintSHA256(keys[0]))
		if !vmware.SameKeys(keys, vm.OldKeys) {
			t.Fatalf("%s came back with other SSH host keys", vm.Name)
		}
		if version := vm.Host.Status(vm.VM).PlatformVersion; version != 3 {
			t.Fatalf("%s stopped at platform %d", vm.Name, version)
		}
		fmt.Printf("\n%s is on virtio, with its old address and its old host keys.\n", vm.Name)
	})
}

// describe shows what the guest itself reports, and then vmprep's own record.
func describe(title string, vm *vmware.VM) {
	fmt.Printf("\n%s\n", title)
	for _, name := range []string{"open-vm-tools", "ubuntu-server"} {
		row(name, cmp.Or(vm.Version(name), "not installed"))
	}
	row("disk controller", vm.DiskDriver())
	row("network cards", strings.Join(vm.Cards(), ", "))
	row("platform version", fmt.Sprint(vm.Host.Status(vm.VM).PlatformVersion))
}

func row(label, value string) { fmt.Printf("  %-18s %s\n", label+":", value) }
