package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// nestedMark is on the kernel's command line, where no stray environment
// variable can put it.
const nestedMark = "vmprep.lab.nested"

// HostKernelArgs are a precaution for a VM that runs guests of its own. QEMU 7.2
// changes its pending interrupts without a lock when an emulated SVM guest exits.
// A one-shot timer that is lost so never fires again; a periodic one does.
const HostKernelArgs = "nohz=off highres=off"

// Nested reports whether this program was started by [RunNested].
func Nested() bool {
	cmdline, _ := os.ReadFile("/proc/cmdline")
	return strings.Contains(string(cmdline), nestedMark)
}

// nestedInit makes this machine's files, read-only, the root of a VM with a
// /tmp of its own. The checkout is mounted last, since it may lie in /tmp. The
// dots on the console show that the VM is alive.
const nestedInit = `
share() { mkdir -p "$2"; mount -t 9p -o trans=virtio,version=9p2000.L,msize=512000,cache=loose,$3 "$1" "$2"; }
share root /root ro
for dir in dev proc sys; do mount --bind /$dir /root/$dir; done
for dir in tmp run; do mount -t tmpfs -o size=90% tmpfs /root/$dir; done
share job /root/run/job rw
share checkout "/root$(cat /root/run/job/checkout)" ro
chmod 666 /dev/vhost-vsock /dev/kvm
ifconfig lo up
while sleep 5; do sync; printf .; done &
chroot /root /bin/sh /run/job/run >/root/run/job/output 2>&1
echo $? >/root/run/job/code
sync
poweroff -f
`

// RunNested runs a program, as root, in a VM that can itself be a host with
// vhost-vsock. That VM has no vsock device leading out of it. The program sees
// the lab's cache read-only, so the cache must be filled first.
//
// The VM has KVM even where this machine has none, because QEMU emulates AMD's
// virtualization. An emulator inside an emulator would be far slower.
func RunNested(t T, program string, args ...string) {
	t.Helper()
	kernel, job := DebianKernel(t), TempDir(t)
	kernel.RootInitramfs(t)
	cwd, err := os.Getwd()
	Must(t, err)
	checkout := filepath.Dir(filepath.Dir(Bin(t, "vmprep")))
	script := fmt.Sprintf("cd %s; PATH=/usr/sbin:/usr/bin VMPREP_LAB_CACHE=%s exec /run/job/program", quote(cwd), quote(CacheDir(t)))
	words := []string{script}
	for _, arg := range args {
		words = append(words, quote(arg))
	}
	Must(t, os.WriteFile(filepath.Join(job, "run"), []byte(strings.Join(words, " ")), 0o644))
	Must(t, os.WriteFile(filepath.Join(job, "checkout"), []byte(checkout), 0o644))
	Run(t, "cp", program, filepath.Join(job, "program"))

	share := func(tag, path, options string) string {
		return "local,security_model=none,multidevs=remap,mount_tag=" + tag + ",path=" + strings.ReplaceAll(path, ",", ",,") + options
	}
	qemu := []string{
		"-nodefaults", "-display", "none", "-no-reboot",
		"-accel", Accel(), "-cpu", "max", "-m", "3072", "-serial", "stdio",
		"-kernel", kernel.Vmlinux, "-append", KernelArgs + " " + HostKernelArgs + " panic=-1 " + nestedMark,
		"-initrd", kernel.Initramfs(t, nestedInit, "virtio_pci", "9p", "9pnet_virtio", "vhost_vsock", "kvm_amd", "kvm_intel"),
		"-virtfs", share("root", "/", ",readonly=on"),
		"-virtfs", share("checkout", checkout, ",readonly=on"),
		"-virtfs", share("job", job, ""),
	}
	read := func(name string) string {
		data, _ := os.ReadFile(filepath.Join(job, name))
		return string(data)
	}
	// A frozen emulator says nothing about the program, which gets one more VM.
	if console := filepath.Join(job, "console"); freezes(t, qemu, console) {
		t.Logf("the outer VM froze, and is started again; it had printed:\n%s", read("output"))
		if freezes(t, qemu, console) {
			t.Logf("it froze again")
		}
	}
	if read("code") != "0\n" {
		t.Fatalf("the nested run failed:\n%s\n--- its console\n%s", read("output"), Tail(read("console"), 30))
	}
	t.Logf("inside the VM:\n%s", read("output"))
}

// freezes runs QEMU, and reports whether its console fell silent before it ended.
func freezes(t T, args []string, console string) bool {
	t.Helper()
	Must(t, os.WriteFile(console, []byte("booting\n"), 0o644))
	vm := Background(t, exec.Command("qemu-system-x86_64", args...), console)
	defer vm.Kill()
	for began := time.Now(); !vm.Exited() && time.Since(began) < 2*Patience; time.Sleep(250 * time.Millisecond) {
		info, err := os.Stat(console)
		if Must(t, err); time.Since(info.ModTime()) > time.Minute {
			return true
		}
	}
	return false
}

func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }
