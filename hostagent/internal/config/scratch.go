package config

import (
	"cmp"

	"github.com/vmprep/vmprep/hostagent/internal/attach"
	"github.com/vmprep/vmprep/hostagent/internal/attach/scratch"
)

// Scratch describes the VM in which attach reads and updates a guest. What is
// empty comes from the kernel that the host is running.
type Scratch struct {
	Kernel    string `toml:"kernel"`
	Modules   string `toml:"modules"`
	MemoryMiB Count  `toml:"memory_mib"`
	// Emulate keeps the VM off KVM, even where libvirt offers it.
	Emulate bool `toml:"emulate"`
}

// scratchMemoryMiB is enough for dracut.
const scratchMemoryMiB = 1024

// Attach returns the settings of attach and detach.
func (c *Config) Attach() attach.Settings {
	kernel := scratch.Kernel{Image: c.Scratch.Kernel, Modules: c.Scratch.Modules}.OrHosts()
	return attach.Settings{
		Sources: c.Sources(), Kernel: kernel, MemoryMiB: cmp.Or(c.Scratch.MemoryMiB.N, scratchMemoryMiB), Emulate: c.Scratch.Emulate,
	}
}
