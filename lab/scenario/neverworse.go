package scenario

import (
	"fmt"
	"runtime"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"o2o/lab"
	"o2o/lab/internal/neverworse"
)

// NeverWorseMeshes is how many meshes never-worse draws unless told otherwise.
const NeverWorseMeshes = 4

const (
	neverWorseName = "never-worse"
	maxMeshes      = 10_000
)

func (s Scenario) isNeverWorse() error {
	if s.name != neverWorseName {
		return fmt.Errorf("only %s takes a number of meshes, or a file to replay; %s does not", neverWorseName, s.name)
	}
	return nil
}

// Drawn returns never-worse on the meshes of so many seeds, from the first on.
func (s Scenario) Drawn(seed uint64, meshes int) (Scenario, error) {
	if meshes < 1 || meshes > maxMeshes {
		return s, fmt.Errorf("the number of meshes must be from 1 to %d, not %d", maxMeshes, meshes)
	}
	s.play = neverWorseFrom(seed, meshes)
	return s, s.isNeverWorse()
}

// Replayed returns never-worse on the mesh of a topology file.
func (s Scenario) Replayed(path string) (Scenario, error) {
	if err := s.isNeverWorse(); err != nil {
		return s, err
	}
	topology, err := lab.Load(path, lab.Import{})
	if err != nil {
		return s, err
	}
	m := neverworse.Mesh{Name: path, Topology: topology}
	if err := m.Check(); err != nil {
		return s, fmt.Errorf("%s: %w", path, err)
	}
	s.play = func(t *trial) error { return t.neverWorse(m) }
	return s, nil
}

func neverWorseFrom(seed uint64, count int) func(*trial) error {
	return func(t *trial) error {
		meshes := make([]neverworse.Mesh, count)
		for i := range meshes {
			meshes[i] = neverworse.Draw(seed + uint64(i))
		}
		return t.neverWorse(meshes...)
	}
}

func (t *trial) neverWorse(meshes ...neverworse.Mesh) error {
	var (
		player                    = neverworse.Player{Programs: t.programs}
		playing                   errgroup.Group
		mu                        sync.Mutex
		harms                     = map[neverworse.Harm]int{}
		alone, o2o, worse, failed int
	)
	// Each command that builds a lab holds one of Go's processors until it has started. The other meshes' clients need theirs.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(6 * runtime.NumCPU()))
	playing.SetLimit(min(2*runtime.NumCPU(), 8)) // more would fill the kernel's table of neighbours
	for _, m := range meshes {
		playing.Go(func() error {
			r, err := player.Play(m)
			mu.Lock()
			defer mu.Unlock()
			t.sayResult(m, r, err)
			if err != nil {
				failed++
			} else if len(r.Findings) > 0 {
				worse++
			}
			for _, f := range r.Findings {
				harms[f.Harm]++
			}
			alone, o2o = alone+r.Alone, o2o+r.O2O
			return nil
		})
	}
	err := playing.Wait()
	t.atMost("meshes that could not be played", float64(failed), 0, "")
	t.atMost(fmt.Sprintf("meshes of %d in which o2o is worse", len(meshes)), float64(worse), 0, "")
	for _, harm := range neverworse.Harms() {
		t.atMost(string(harm), float64(harms[harm]), 0, "")
	}
	t.atLeast("connections that worked", float64(o2o), 1, "")
	t.beside(float64(alone), "")
	return err
}

func (t *trial) sayResult(m neverworse.Mesh, r neverworse.Result, err error) {
	title := m.Name
	if len(m.Flaws) > 0 {
		title += " (" + strings.Join(m.Flaws, ", ") + ")"
	}
	if err == nil && len(r.Findings) == 0 {
		t.say("%s: no worse; %d connections worked, and %d with OLSR alone; %d left by another gateway; %d goodputs gained",
			title, r.O2O, r.Alone, r.Diverted, r.Gains)
		return
	}
	text := "WORSE\n"
	if err != nil {
		text = fmt.Sprintf("NOT PLAYED: %v\n", err)
	}
	for _, f := range r.Findings {
		text += fmt.Sprintf("  %s, %s\n", f.Client, f.Text)
	}
	t.say("%s: %s%s# Save from here to the dots, and run: o2o-lab run %s --replay FILE\n%s...", title, text, r.Details, neverWorseName, m.Topology.YAML())
}
