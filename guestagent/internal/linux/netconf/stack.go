package netconf

import "slices"

// is reports whether ref, from another profile's Lower or Master, means p.
func (p Profile) is(ref string) bool {
	return ref == p.Match.Name() || ref == p.UUID || ref == p.ID && (p.Manager == Netplan || p.Manager == Networkd)
}

// stack follows bonds, bridges and VLANs down to the cards. A device that is
// only mentioned gets a profile, and what a device needs starts with it.
func stack(profiles []Profile) []Profile {
	for i := 0; i < len(profiles); i++ {
		upper := profiles[i]
		for _, ref := range upper.Lower {
			if !slices.ContainsFunc(profiles, func(p Profile) bool { return p.family() == upper.family() && p.is(ref) }) && len(ref) <= maxName {
				lower := Profile{Manager: upper.Manager, File: upper.File, ID: ref, Kind: kindOf(ref), Match: named(ref), Secondary: true}
				if parent := vlanParent(ref); parent != "" {
					lower.Lower = []string{parent}
				}
				profiles = append(profiles, lower)
			}
		}
	}
	for changed := true; changed; {
		changed = false
		for _, upper := range profiles {
			for i := range profiles {
				if p := &profiles[i]; upper.carriedBy(*p) && (!p.AtBoot || !p.Stacked) {
					p.AtBoot, p.Stacked, changed = true, true, true
				}
			}
		}
	}
	for i, p := range profiles {
		profiles[i].Stacked = p.Stacked || p.Master != ""
		// Red Hat's aliases start with their device, and only then.
		if p.Manager == Ifcfg && p.Secondary && !p.Stacked {
			profiles[i].AtBoot = p.AtBoot && slices.ContainsFunc(profiles, func(o Profile) bool {
				return o.AtBoot && !o.Secondary && o.Manager == Ifcfg && (o.is(p.Match.Name()) || o.ID == p.Match.Name())
			})
		}
	}
	return profiles
}

// maxName is the kernel's limit on a device's name.
const maxName = 15

// carriedBy reports whether p starts at boot and needs lower's device.
func (p Profile) carriedBy(lower Profile) bool {
	if !p.AtBoot || p.family() != lower.family() {
		return false
	}
	// Red Hat's scripts start a bond's ports whatever their ONBOOT says.
	return slices.ContainsFunc(p.Lower, lower.is) || p.Manager == Ifcfg && p.Kind == Bond && lower.Master != "" && p.is(lower.Master)
}

// family is the same for profiles that can refer to each other.
func (p Profile) family() Manager {
	if p.Manager == Ifcfg {
		return NetworkManager
	}
	return p.Manager
}
