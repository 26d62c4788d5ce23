// Package cloudinit finds out where cloud-init got a system's identity from.
package cloudinit

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// DisabledFile keeps cloud-init from running, by being there.
const DisabledFile = "/etc/cloud/cloud-init.disabled"

const stateDir = "/var/lib/cloud"

// Files are a system's files, by its own paths. A rootfs.Tree is one.
type Files interface {
	Read(name string) ([]byte, error)
	Exists(name string) bool
	Glob(patterns ...string) []string
}

// A Reach says where a source of instance data can be found.
type Reach int

const (
	// Anywhere is for a source that a KVM host can give, or that is on the guest's disk.
	Anywhere Reach = iota
	// OnVMware is for one that needs VMware's tools, or the disc that VMware makes at each start.
	OnVMware
	// InCloud is for a provider's metadata service.
	InCloud
	// Lost is for one of VMware's that cloud-init has already given up on.
	Lost
)

// reaches has the sources by their names in lower case. The rest are [Anywhere].
var reaches = []struct {
	reach   Reach
	sources string
}{
	{OnVMware, "vmware vmwareguestinfo ovf ovfnet"},
	{InCloud, "azure ec2 ec2local gce gcelocal oracle aliyun"},
}

// State is what cloud-init will start from at the next boot.
type State struct {
	// Active means that it has set up an instance, and will look for its source again.
	Active bool
	Source string
	Reach  Reach
	// Volatile has the network settings that are only in /run, which a restart empties.
	Volatile []string
}

// Read reads cloud-init's settings and its records.
func Read(files Files) (State, error) {
	if !files.Exists("/etc/cloud") || files.Exists(DisabledFile) {
		return State{}, nil
	}
	data, err := files.Read(stateDir + "/data/instance-id")
	id := strings.TrimSpace(string(data))
	if err != nil || id == "" {
		return State{}, err
	}
	config, unread := readSettings(files)
	state := State{Active: !config.ManualCacheClean}

	// The link called instance goes when no source is found.
	for _, file := range []string{path.Join(stateDir, "instances", id, "datasource"), stateDir + "/instance/datasource"} {
		if data, err = files.Read(file); err != nil {
			return state, err
		}
		if state.Source, state.Reach = parseRecord(string(data)); state.Source != "" {
			break
		}
	}
	switch state.Source {
	case "":
		state.Source, state.Reach = config.onlySource(files)
		err = unread // With a record, the settings can only confirm it.
	case "None":
		for _, file := range files.Glob(stateDir + "/instances/*/datasource") {
			data, _ := files.Read(file) // An earlier instance only adds a warning.
			if source, reach := parseRecord(string(data)); reach == OnVMware {
				state.Source, state.Reach = source, Lost
			}
		}
	}
	state.Volatile = volatileNetwork(files)
	return state, err
}

// volatileNetwork finds what cloud-init, or a command of its user data, must
// write again at each boot.
func volatileNetwork(files Files) []string {
	pattern := "/run/netplan/*.yaml"
	if len(files.Glob("/etc/netplan/*.yaml")) > 0 {
		pattern = "/run/netplan/*cloud-init*.yaml"
	}
	return slices.DeleteFunc(files.Glob(pattern), func(file string) bool { return files.Exists(Lasting(file)) })
}

// Lasting returns where one of [State.Volatile] would outlast a restart.
func Lasting(file string) string { return path.Join("/etc", strings.TrimPrefix(file, "/run")) }

// parseRecord reads a line such as "DataSourceOVF: DataSourceOVF [seed=iso]".
func parseRecord(text string) (source string, reach Reach) {
	class, detail, _ := strings.Cut(strings.TrimSpace(text), ":")
	source = strings.TrimPrefix(class, "DataSource")
	if strings.Contains(detail, "seed="+stateDir+"/seed") {
		return source, Anywhere
	}
	return source, reachOf(source)
}

func reachOf(source string) Reach {
	for _, row := range reaches {
		if slices.Contains(strings.Fields(row.sources), strings.ToLower(source)) {
			return row.reach
		}
	}
	return Anywhere
}

// settings are those of cloud.cfg that matter here.
type settings struct {
	Sources          []string `yaml:"datasource_list"`
	ManualCacheClean bool     `yaml:"manual_cache_clean"`
}

// readSettings lets each file override those before it, and goes on past a bad one.
func readSettings(files Files) (s settings, unread error) {
	for _, file := range files.Glob("/etc/cloud/cloud.cfg", "/etc/cloud/cloud.cfg.d/*.cfg") {
		data, err := files.Read(file)
		if err == nil {
			err = s.read(data)
		}
		if err != nil {
			unread = cmp.Or(unread, fmt.Errorf("%s: %w", file, err))
		}
	}
	return s, unread
}

// read takes one key at a time, because cloud-init allows a key to be repeated,
// and VMware's customization appends to cloud.cfg.
func (s *settings) read(data []byte) error {
	var doc yaml.Node
	if err := yaml.Unmarshal(data, &doc); err != nil || len(doc.Content) == 0 {
		return err
	}
	var errs []error
	for pair := range slices.Chunk(doc.Content[0].Content, 2) {
		if len(pair) == 2 {
			errs = append(errs, (&yaml.Node{Kind: yaml.MappingNode, Content: pair}).Decode(s))
		}
	}
	return errors.Join(errs...)
}

// onlySource stands in for a missing record. It finds a source that will be out
// of reach, unless the list has one that may have been used and still works.
func (s settings) onlySource(files Files) (source string, reach Reach) {
	for _, name := range s.Sources {
		switch r := reachOf(name); {
		case name == "None":
		case r == Anywhere, strings.EqualFold(name, "OVF") && files.Exists(stateDir+"/seed/ovf/ovf-env.xml"):
			return name, Anywhere
		case source == "" || r == OnVMware && reach != OnVMware:
			source, reach = name, r
		}
	}
	return source, reach
}
