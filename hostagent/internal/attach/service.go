package attach

import (
	"context"
	"crypto/rand"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/vmprep/vmprep/hostagent/internal/attach/image"
	"github.com/vmprep/vmprep/hostagent/internal/attach/scratch"
	"github.com/vmprep/vmprep/hostagent/internal/disc"
	"github.com/vmprep/vmprep/hostagent/internal/platform"
	"github.com/vmprep/vmprep/hostagent/internal/prep"
	"github.com/vmprep/vmprep/hostagent/internal/record"
	"github.com/vmprep/vmprep/hostagent/internal/statedir"
	"github.com/vmprep/vmprep/hostagent/internal/vm"
	"github.com/vmprep/vmprep/isobuild"
	"github.com/vmprep/vmprep/protocol"
	"github.com/vmprep/vmprep/protocol/fault"
)

// A Hypervisor is what a driver must provide.
type Hypervisor interface {
	Texts
	Residents
	Throwaways
}

// Texts reads and edits definitions in the hypervisor's own format.
type Texts interface {
	ReadDefinition(ctx context.Context, text string) (vm.Definition, error)
	WithRecord(text string, r record.Record) (string, error)
}

// Residents keeps the VMs that are defined on this host.
type Residents interface {
	Lookup(ctx context.Context, name string) (vm.ID, error)
	Presence(ctx context.Context, id vm.ID) (vm.Presence, error)
	Export(ctx context.Context, id vm.ID) (string, error)
	Definitions(ctx context.Context) ([]vm.Definition, error)
	PlanRaise(ctx context.Context, id vm.ID, to platform.Target) (platform.Change, error)
	Define(ctx context.Context, definition string, r record.Record) error
	// Undefine keeps the disks, NVRAM and TPM state.
	Undefine(ctx context.Context, id vm.ID) error
}

// Throwaways makes the VMs that an attach needs for a while.
type Throwaways interface {
	StartScratch(ctx context.Context, s vm.Scratch) (vm.ScratchRun, error)
	// Rehearse tries a definition under another name, and returns the drivers
	// that the guest would need on a target.
	Rehearse(ctx context.Context, text, name string, to platform.Target) ([]protocol.Driver, error)
	// Discard removes either, if it is there.
	Discard(ctx context.Context, name string) error
}

// Discs makes and keeps disc images.
type Discs interface {
	Get(ctx context.Context, plan protocol.Plan) (protocol.Digest, error)
	Locate(disc protocol.Digest) (path string, err error)
	Read(disc protocol.Digest) (isobuild.Disc, error)
	Tools(disc protocol.Digest) protocol.Digest
}

// A Store keeps each VM's log, and the definitions that a rollback needs.
type Store interface {
	Log(id vm.ID, e statedir.Entry) error
	SaveChange(id vm.ID, job string, c platform.Change) error
}

// Settings are the part of the config that only this package reads.
type Settings struct {
	Sources   disc.Sources
	Kernel    scratch.Kernel
	MemoryMiB int
	Emulate   bool
}

// Deps is the world that a [Service] works in.
type Deps struct {
	Hypervisor Hypervisor
	Discs      Discs
	Store      Store
	// Dir holds boot/, and under jobs/ a folder for each piece of work.
	Dir      string
	Settings func() Settings
	Rules    func(name string) prep.Rules
	Log      *slog.Logger
}

// A Service attaches and detaches VMs, any number at once.
type Service struct {
	Deps
	boot scratch.Cache
	// places bounds the memory that scratch VMs take.
	places chan struct{}
	// recovering is held while the folders of ended work are dealt with.
	recovering sync.Mutex

	mu sync.Mutex
	// claims maps each job's id, VM and disks to the job.
	claims map[string]*work
	known  tools // Those of the latest disc.
}

const (
	maxScratchVMs   = 4
	scratchPrefix   = "vmprep-scratch-"
	rehearsalPrefix = "vmprep-rehearsal-"
)

// New returns a service. Call [Service.Recover] once the hypervisor answers.
func New(deps Deps) *Service {
	return &Service{
		Deps: deps, boot: scratch.Cache{Dir: filepath.Join(deps.Dir, "boot")},
		places: make(chan struct{}, maxScratchVMs), claims: map[string]*work{},
	}
}

// Busy reports whether an attach or a detach is under way.
func (s *Service) Busy() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.claims) > 0
}

func (s *Service) jobsDir() string         { return filepath.Join(s.Dir, "jobs") }
func (s *Service) jobDir(id string) string { return filepath.Join(s.jobsDir(), id) }

// log never fails an attach.
func (s *Service) log(id vm.ID, lines ...string) {
	for _, line := range lines {
		_ = s.Store.Log(id, statedir.Entry{Time: time.Now(), Text: line})
	}
}

// A work is one job: an attach or a detach, with the VM and disks to itself.
type work struct {
	*Service
	id, by   string
	def      vm.Definition
	progress func(string)

	tools    tools
	stamps   []record.Stamp // From before the disks were looked at.
	hasDir   bool
	overlays []image.Overlay
	scratch  *scratch.Session
}

// keys name what a job on def has to have to itself.
func keys(def vm.Definition) []string {
	all := []string{"name " + def.Name, "UUID " + string(def.ID)}
	for _, disk := range def.Disks {
		if len(disk.Chain) == 0 {
			continue
		}
		path, err := filepath.EvalSymlinks(disk.Chain[0].Path)
		if err != nil {
			path = disk.Chain[0].Path
		}
		all = append(all, "disk "+path)
	}
	return all
}

func (s *Service) begin(def vm.Definition, by string, progress func(string)) (*work, error) {
	w := &work{Service: s, id: strings.ToLower(rand.Text()[:12]), by: by, def: def, progress: progress}
	wanted := append(keys(def), w.id)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range wanted {
		if other := s.claims[key]; other != nil {
			return nil, fault.New(prep.Busy, "%s is attaching or detaching a VM with the %s", other.by, key).Then("wait for that to end")
		}
	}
	for _, key := range wanted {
		s.claims[key] = w
	}
	return w, nil
}

// makeDir comes before anything that a crash could leave behind, so that the
// folder leads the next agent to it.
func (w *work) makeDir() error {
	w.hasDir = true
	// QEMU's user must reach the overlays, and need list nothing.
	if err := os.MkdirAll(w.jobDir(w.id), 0o711); err != nil {
		return fault.New(statedir.Unusable, "%w", err).Then("check the free space and the permissions of the state directory")
	}
	return nil
}

// end undoes all that was not committed.
func (w *work) end() {
	w.stopScratch()
	if _, err := os.Stat(w.journalPath(w.id)); w.hasDir && os.IsNotExist(err) {
		w.clear(context.Background(), w.id)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for key, holder := range w.claims {
		if holder == w {
			delete(w.claims, key)
		}
	}
}

// clear removes a job's VMs and then its folder. What it cannot, a later
// recovery does.
func (s *Service) clear(ctx context.Context, id string) {
	for _, name := range []string{scratchPrefix + id, rehearsalPrefix + id} {
		if err := s.Hypervisor.Discard(ctx, name); err != nil {
			s.Log.Warn("cannot clear up after an attach", "error", err)
			return
		}
	}
	_ = os.RemoveAll(s.jobDir(id))
}
