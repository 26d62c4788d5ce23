// Command demo preps a Debian guest that has VMware's tools, under a private
// libvirtd, and shows it before and after.
package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/vmprep/vmprep/vmtests/lab"
)

func main() {
	lab.Main(func(t lab.T) {
		lab.InstallLists(t, "lab")
		if lab.Emulated() {
			fmt.Println("There is no KVM here, so the guest is emulated and this takes a few minutes.")
		}
		host := lab.StartHost(t, "")
		vm := host.Define(lab.Guest{Name: "web01", Image: &lab.Debian, QEMUAgent: true})
		fmt.Println("Booting web01 under a private libvirtd.")
		vm.Start()
		vm.WaitQEMUAgent()

		describe("Before", host, vm)
		fmt.Printf("\n$ vmprep start %s --wait\n", vm.Name)
		start := host.Command(t.Context(), "start", vm.Name, "--wait")
		start.Stdout, start.Stderr = os.Stdout, os.Stderr
		lab.Must(t, start.Run())
		vm.WaitReady()
		describe("After", host, vm)
	})
}

// describe asks the guest and libvirt, and only then vmprep.
func describe(title string, host *lab.Host, vm *lab.VM) {
	status := host.Status(vm)
	tools, _ := vm.TryExec(`dpkg-query -W -f '${Version}' open-vm-tools 2>/dev/null`)
	if tools == "" {
		tools = "not installed"
	}
	service, _ := vm.TryExec("systemctl is-active vmprep-guest")
	fmt.Printf("\n%s\n", title)
	fmt.Printf("  open-vm-tools:        %s\n", tools)
	fmt.Printf("  vmprep-guest service: %s\n", service)
	fmt.Printf("  has the agent's port: %t\n", strings.Contains(vm.Definition(), "org.vmprep.0"))
	fmt.Printf("  platform version:     %d\n", status.PlatformVersion)
	fmt.Printf("  auto_update_drivers:  %t\n", status.AutoUpdateDrivers)
}
