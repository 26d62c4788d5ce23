package protocol

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io/fs"
	"strings"

	"github.com/vmprep/vmprep/protocol/fault"
)

// The disc's layout.
const (
	DiscLabel    = "VMPREP"
	ManifestPath = "vmprep.json"
	// LauncherPath is a POSIX shell script that runs the right Linux agent.
	LauncherPath = "vmprep.sh"
	// LaunchedCopy is the agent that a host puts in the Windows folder, to check
	// it before it is run.
	LaunchedCopy = "vmprep-launch.exe"
	PayloadDir   = "payloads"
	CatalogueDir = "catalogue"

	// ManifestVersion is the format that this release writes.
	ManifestVersion = 1
	// MaxManifest is the largest manifest, in bytes.
	MaxManifest = 4 << 20
)

// BadDisc is the code for a disc that does not match its manifest, or whose
// manifest cannot be used.
const BadDisc fault.Code = "DISC_INVALID"

// AgentPath returns where the disc holds the agent for a GOOS and GOARCH.
func AgentPath(os, arch string) string {
	path := "guest/" + os + "-" + arch + "/vmprep-guest"
	if os == "windows" {
		path += ".exe"
	}
	return path
}

// A Digest is a SHA-256 sum in lower-case hex. A disc's digest is that of its
// manifest, which covers every other file.
type Digest string

// Sum returns the digest of data.
func Sum(data []byte) Digest {
	sum := sha256.Sum256(data)
	return Digest(hex.EncodeToString(sum[:]))
}

// A Manifest says what a disc holds and what to do with it.
type Manifest struct {
	Version int    `json:"version"`
	Agent   string `json:"agent"` // The release of the agents on the disc.
	Plan    Plan   `json:"plan"`
	Files   []File `json:"files"` // Sorted by path.
}

// A Plan is what the operator asked of the guest.
type Plan struct {
	// Platform is the hardware version that the guest will next boot on.
	Platform int `json:"platform"`
	// Keep names families of tools to leave installed.
	Keep []string `json:"keep,omitempty"`
	// Remove names families that are removed only on request.
	Remove []string `json:"remove,omitempty"`
	// WarnSeconds is how long logged-in users have before the power-off.
	WarnSeconds int `json:"warn_seconds,omitempty"`
	// NICNames settle which network card has which name in a Linux guest.
	NICNames []NICName `json:"nic_names,omitempty"`
}

// A NICName gives the card with a MAC address the name that its guest's
// settings know it by.
type NICName struct {
	MAC  string `json:"mac"` // In lower case, with colons.
	Name string `json:"name"`
}

// A File is one file on the disc.
type File struct {
	Path   string `json:"path"` // With slashes, from the disc's root.
	Size   int64  `json:"size"`
	SHA256 Digest `json:"sha256"`
}

// ParseManifest reads a manifest. Every path in the result stays inside the
// folder that it is joined to, on Linux and on Windows.
func ParseManifest(data []byte) (Manifest, error) {
	m, err := parseManifest(data)
	if err != nil {
		return Manifest{}, fault.New(BadDisc, "read the disc's manifest: %w", err).
			Then("build the disc again, and run the agent that is on it")
	}
	return m, nil
}

func parseManifest(data []byte) (Manifest, error) {
	var m Manifest
	if len(data) > MaxManifest {
		return m, fmt.Errorf("it is over %d MiB", MaxManifest>>20)
	}
	// A later format's fields need not fit this one's.
	switch err := json.Unmarshal(data, &m); {
	case err != nil && m.Version <= ManifestVersion:
		return m, err
	case m.Version != ManifestVersion:
		return m, fmt.Errorf("it has format %d, and this agent reads format %d", m.Version, ManifestVersion)
	}
	seen := make(map[string]bool, len(m.Files))
	for _, f := range m.Files {
		sum, err := hex.DecodeString(string(f.SHA256))
		switch {
		case !fs.ValidPath(f.Path), f.Path == ".", strings.ContainsAny(f.Path, `\:`):
			return m, fmt.Errorf("%q is not a path on the disc", f.Path)
		case seen[f.Path]:
			return m, fmt.Errorf("%q is listed twice", f.Path)
		case err != nil, len(sum) != sha256.Size, f.Size < 0:
			return m, fmt.Errorf("%q has no valid size and sum", f.Path)
		}
		seen[f.Path] = true
	}
	return m, nil
}
