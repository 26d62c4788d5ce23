package lab

import (
	"fmt"
	"path/filepath"
)

// ScratchConfig is the table of an agent's config that has its scratch VMs
// boot image, which is one of k's. It has to come last.
func (k Kernel) ScratchConfig(image string) string {
	return fmt.Sprintf("[scratch]\nkernel = %q\nmodules = %q\nemulate = %t\n",
		image, filepath.Join(k.Root, "lib/modules", k.Version), Emulated())
}
