package lab

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"

	"o2o/internal/document"
	"o2o/olsr/info"
)

// maxMeshSize is above the limit for YAML, since a mesh's own export says much that the lab has no use for.
const maxMeshSize = 16 << 20

var (
	// JSON is YAML too, so a mesh is known by keys that the lab's own format lacks.
	jsonStart = regexp.MustCompile(`^(\s*[{\[]|HTTP/|\s*Table:)`)
	meshKey   = regexp.MustCompile(`(?m)^Table:|"(type|id|node_id|source|target|pid|systemTime|topology)"\s*:`)
)

// Load reads and checks a topology file: the lab's own YAML, a mesh that package info reads,
// or a map of meshviewer or meshnet-lab. how says what to make of a mesh, and must be zero for YAML.
func Load(path string, how Import) (Topology, error) {
	f, err := os.Open(path)
	if err != nil {
		return Topology{}, err
	}
	defer func() { _ = f.Close() }()
	data, err := io.ReadAll(io.LimitReader(f, maxMeshSize+1))
	if err != nil {
		return Topology{}, err
	}
	return how.parse(path, data)
}

func (how Import) parse(name string, data []byte) (Topology, error) {
	text := document.UTF8(data)
	if isJSON := jsonStart.Match(text) || filepath.Ext(name) == ".json"; !isJSON || !meshKey.Match(text) {
		t, err := Parse(name, data)
		if err == nil && how != (Import{}) {
			return Topology{}, fmt.Errorf("%s: is in the lab's own format, which states kinds, loss and controller itself; leave those flags out", name)
		}
		return t, err
	}
	if len(data) > maxMeshSize {
		return Topology{}, fmt.Errorf("%s: larger than the limit of %d MiB", name, maxMeshSize>>20)
	}
	var t Topology
	m, err := readOLSR(text)
	if errors.Is(err, info.ErrNoAddresses) {
		m, err = readMap(text)
	}
	if err == nil {
		t, err = how.topology(m)
		t.Notes = m.notes
	}
	if err != nil {
		return Topology{}, fmt.Errorf("%s: %w", name, err)
	}
	return t, nil
}

// mesh is what all the formats have to tell.
type mesh struct {
	routers []meshRouter
	links   []meshLink
	notes   []string
}

type meshRouter struct {
	name    string
	address netip.Addr // if the file has one
	gateway bool
}

// meshLink may be listed more than once, in either direction.
type meshLink struct {
	a, b int // into routers
	// quality is the chance that a frame and its answer both arrive: 1/ETX.
	quality float64
}

func readOLSR(data []byte) (m mesh, err error) {
	graph, err := info.Parse(data)
	index := map[netip.Addr]int{}
	m.notes = graph.Notes
	for i, n := range graph.Nodes {
		index[n.ID], m.routers = i, append(m.routers, meshRouter{n.ID.String(), n.ID, n.Gateway()})
	}
	for _, l := range graph.Links {
		m.links = append(m.links, meshLink{index[l.From], index[l.To], min(1, 1/l.ETX)})
	}
	return m, err
}
