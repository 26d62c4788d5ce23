package netconf

// readCloudInit reads the network-config.json that cloud-init keeps for an
// instance. Version 2 of its format is netplan's.
func readCloudInit(file string, data []byte) ([]Profile, error) {
	network, err := parseYAML(data)
	if err != nil {
		return nil, err
	}
	if inner := network.get("network"); inner.present() {
		network = inner
	}
	var v2 netplan
	v2.merge(file, network)
	profiles, _ := v2.result()
	for _, item := range network.get("config").items() {
		if name := item.get("name").Value; item.get("type").Value == "physical" {
			match := Match{Names: Globs{name}, MACs: item.get("mac_address").mac(file)}
			profiles = append(profiles, Profile{File: file, ID: name, Kind: Ethernet, Match: match})
		}
	}
	for i := range profiles {
		profiles[i].Manager, profiles[i].AtBoot = CloudInit, false
	}
	return profiles, nil
}
