// Package config reads the agent's settings. docs/config.md is the reference.
package config

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/disc"
	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/prep"
	"github.com/vmprep/vmprep/hostagent/internal/reboot"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/textfile"
)

// DefaultPath need not exist. Any other path must.
const DefaultPath = "/etc/vmprep/vmprep.toml"

// Config is one reading of the file. Its paths are absolute.
type Config struct {
	Version Version `toml:"version"`

	GuestAgents string `toml:"guest_agents"`
	Payloads    string `toml:"payloads"`
	Catalogue   string `toml:"catalogue"`

	Settings
	VMs []Override `toml:"vm"`

	Parallel      Count  `toml:"parallel"`
	Vsock         bool   `toml:"vsock"`
	MetricsListen string `toml:"metrics_listen"`
	Roles         Roles  `toml:"roles"`

	Scratch Scratch `toml:"scratch"`
	Update  Update  `toml:"update"`
	Patches Patches `toml:"patches"`
	Fleet   Fleet   `toml:"fleet"`
	Web     Web     `toml:"web"`
}

// Settings can be given for all VMs, and again for some. What is zero is
// left as it was.
type Settings struct {
	Platform   Platform        `toml:"platform"`
	Restart    reboot.Policy   `toml:"restart"`
	Windows    reboot.Schedule `toml:"maintenance_windows"`
	Keep       []string        `toml:"keep"`
	Remove     []string        `toml:"remove"`
	WarnUsers  *Duration       `toml:"warn_users"`
	AutoUpdate *bool           `toml:"auto_update"`
	Timeouts   Timeouts        `toml:"timeouts"`
}

// An Override is settings for the VMs whose names match a glob.
type Override struct {
	Match Glob `toml:"match"`
	// NICNames is not among the Settings, because no two VMs share a card.
	NICNames []NICName `toml:"nic_names"`
	Settings
}

// Timeouts are as [prep.Timeouts].
type Timeouts struct {
	Pickup   Duration `toml:"pickup"`
	Run      Duration `toml:"run"`
	Health   Duration `toml:"health"`
	Shutdown Duration `toml:"shutdown"`
}

// Roles names the groups, or gives the ids, whose members have each role.
type Roles struct {
	ReadOnly   []string `toml:"read_only"`
	VMOperator []string `toml:"vm_operator"`
	Admin      []string `toml:"admin"`
}

// Load reads the file at path over the defaults.
func Load(file string) (*Config, error) {
	c := &Config{
		Parallel: Count{8},
		Vsock:    true,
		Roles:    Roles{ReadOnly: []string{"vmprep"}, VMOperator: []string{"vmprep-operator"}, Admin: []string{"vmprep-admin"}},
	}
	if err := textfile.ReadTOML(file, c); err != nil && (file != DefaultPath || !errors.Is(err, fs.ErrNotExist)) {
		return nil, err
	}
	dir, err := filepath.Abs(filepath.Dir(file))
	if err != nil {
		return nil, err
	}
	c.resolve(dir)
	return c, cmp.Or(c.check(file), c.checkNICNames(file), c.checkUpdate(file), c.checkPatches(file), c.checkFleet(file), c.checkWeb(file))
}

// resolve fills in what is empty, and anchors every path at the file's folder.
// An empty path must not stand for that folder, whose keys would go on the disc.
func (c *Config) resolve(dir string) {
	c.GuestAgents = cmp.Or(c.GuestAgents, installedAgents())
	c.Payloads = cmp.Or(c.Payloads, "payloads")
	c.Catalogue = cmp.Or(c.Catalogue, "catalogue.d")
	c.Patches.Trust = cmp.Or(c.Patches.Trust, "trust.d")
	c.Web.Listen = cmp.Or(strings.TrimSpace(c.Web.Listen), "127.0.0.1:9760")
	for _, p := range []*string{
		&c.GuestAgents, &c.Payloads, &c.Catalogue, &c.Scratch.Kernel, &c.Scratch.Modules, &c.Update.CA,
		&c.Patches.Trust, &c.Patches.Cert, &c.Patches.Key, &c.Patches.CA, &c.Web.Cert, &c.Web.Key,
	} {
		if *p != "" && !filepath.IsAbs(*p) {
			*p = filepath.Join(dir, *p)
		}
	}
}

// installedAgents looks beside the program, as in a build, and then in the lib
// folder of its prefix.
func installedAgents() string {
	exe, _ := os.Executable()
	beside := filepath.Join(filepath.Dir(exe), "guest")
	if _, err := os.Stat(beside); err == nil {
		return beside
	}
	return filepath.Join(filepath.Dir(exe), "../lib/vmprep/guest")
}

// Sources returns the folders that discs are made from.
func (c *Config) Sources() disc.Sources {
	return disc.Sources{Agents: c.GuestAgents, Payloads: c.Payloads, Catalogue: c.Catalogue}
}

// Rules returns the settings for the VM called name, or for "" the host's.
// Each override that matches applies, in the file's order.
func (c *Config) Rules(name string) prep.Rules {
	rules := prep.Rules{
		Platform: platform.Agent, Restart: reboot.Now, Plan: protocol.Plan{WarnSeconds: 60},
		Parallel: c.Parallel.N, AutoUpdate: true, Vsock: c.Vsock,
		Timeouts: prep.Timeouts{Pickup: 30 * time.Minute, Run: 2 * time.Hour, Health: 10 * time.Minute, Shutdown: 5 * time.Minute},
	}
	c.apply(&rules)
	for _, o := range c.VMs {
		if matched, _ := path.Match(o.Match.Pattern, name); name != "" && (matched || o.Match.Pattern == name) {
			o.apply(&rules)
			if o.NICNames != nil {
				rules.Plan.NICNames = planNICNames(o.NICNames)
			}
		}
	}
	rules.Plan.Platform = rules.Platform
	return rules
}

func (s Settings) apply(r *prep.Rules) {
	r.Platform, r.Restart = cmp.Or(s.Platform.N, r.Platform), cmp.Or(s.Restart, r.Restart)
	if s.Windows != nil {
		r.Windows = s.Windows
	}
	if s.Keep != nil {
		r.Plan.Keep = slices.Clone(s.Keep)
	}
	if s.Remove != nil {
		r.Plan.Remove = slices.Clone(s.Remove)
	}
	if s.WarnUsers != nil {
		r.Plan.WarnSeconds = int(s.WarnUsers.Seconds())
	}
	if s.AutoUpdate != nil {
		r.AutoUpdate = *s.AutoUpdate
	}
	t := &r.Timeouts
	t.Pickup, t.Run = cmp.Or(s.Timeouts.Pickup.Duration, t.Pickup), cmp.Or(s.Timeouts.Run.Duration, t.Run)
	t.Health, t.Shutdown = cmp.Or(s.Timeouts.Health.Duration, t.Health), cmp.Or(s.Timeouts.Shutdown.Duration, t.Shutdown)
}
