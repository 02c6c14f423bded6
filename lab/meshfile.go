package lab

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"unicode/utf16"

	"o2o/olsr/info"
)

// maxMeshSize is above the limit for YAML, since a mesh's own export says much that the lab has no use for.
const maxMeshSize = 16 << 20

var (
	// JSON is YAML too, so a mesh is known by keys that the lab's own format lacks.
	jsonStart = regexp.MustCompile(`^(\s*[{\[]|HTTP/)`)
	meshKey   = regexp.MustCompile(`"(type|id|source|target|pid|systemTime|topology)"\s*:`)
	// A link of meshnet-lab may have a type too, such as "wifi".
	olsrKey = regexp.MustCompile(`^HTTP/|"type"\s*:\s*"Network|"(systemTime|hna)"\s*:`)
)

// Load reads and checks a topology file: the lab's own YAML, or a mesh as NetJSON, as olsrd's jsoninfo
// or in meshnet-lab's form. how says what to make of a mesh, and must be zero for YAML.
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
	text := plainUTF8(data)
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
	read := readMeshnetLab
	if olsrKey.Match(text) {
		read = readOLSR
	}
	var t Topology
	m, err := read(text)
	if err == nil {
		t, err = how.topology(m)
	}
	if err != nil {
		return Topology{}, fmt.Errorf("%s: %w", name, err)
	}
	return t, nil
}

// plainUTF8 undoes what a byte-order mark announces. PowerShell saves a download as UTF-16.
func plainUTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		order = binary.BigEndian
	default:
		return bytes.TrimPrefix(data, []byte("\ufeff"))
	}
	units := make([]uint16, len(data)/2-1)
	for i := range units {
		units[i] = order.Uint16(data[2+2*i:])
	}
	return []byte(string(utf16.Decode(units)))
}

// mesh is what all the formats have to tell.
type mesh struct {
	routers []meshRouter
	links   []meshLink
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
	for i, n := range graph.Nodes {
		index[n.ID], m.routers = i, append(m.routers, meshRouter{n.ID.String(), n.ID, n.Gateway()})
	}
	for _, l := range graph.Links {
		m.links = append(m.links, meshLink{index[l.From], index[l.To], min(1, 1/l.ETX)})
	}
	return m, err
}

// meshnetID is a name or a number.
type meshnetID string

func (id *meshnetID) UnmarshalJSON(data []byte) error {
	if *id = meshnetID(data); data[0] == '"' || data[0] == 'n' {
		*id = ""
		return json.Unmarshal(data, (*string)(id))
	}
	return nil
}

type meshnetFile struct {
	Nodes []struct {
		ID meshnetID `json:"id"`
	} `json:"nodes"`
	Links []struct {
		Source   meshnetID `json:"source"`
		Target   meshnetID `json:"target"`
		SourceTQ *float64  `json:"source_tq"`
		TargetTQ *float64  `json:"target_tq"`
	} `json:"links"`
}

func readMeshnetLab(data []byte) (m mesh, err error) {
	var file meshnetFile
	if err := json.Unmarshal(data, &file); err != nil {
		return mesh{}, jsonError(data, err)
	}
	if file.Links == nil {
		return mesh{}, errors.New(`has no "links"; a mesh must be a NetJSON NetworkGraph, jsoninfo or a meshnet-lab topology`)
	}
	index := map[meshnetID]int{}
	router := func(id meshnetID, list string, item int, key string) int {
		if _, known := index[id]; !known {
			index[id], m.routers = len(m.routers), append(m.routers, meshRouter{name: string(id)})
			if err == nil && !namePattern.MatchString(string(id)) {
				err = fmt.Errorf("%s[%d].%s: %.40q %s", list, item, key, id, nameRule)
			}
		}
		return index[id]
	}
	for i, n := range file.Nodes {
		router(n.ID, "nodes", i, "id")
	}
	for i, l := range file.Links {
		link := meshLink{router(l.Source, "links", i, "source"), router(l.Target, "links", i, "target"), 1}
		for _, tq := range slices.DeleteFunc([]*float64{l.SourceTQ, l.TargetTQ}, func(tq *float64) bool { return tq == nil }) {
			if link.quality *= *tq; *tq < 0 || *tq > 1 {
				return mesh{}, fmt.Errorf("links[%d]: the quality %v must be from 0 to 1", i, *tq)
			}
		}
		m.links = append(m.links, link)
	}
	return m, err
}

// jsonError speaks of the file, where the library speaks of offsets and Go types.
func jsonError(data []byte, err error) error {
	line := func(offset int64) int { return 1 + bytes.Count(data[:min(offset, int64(len(data)))], []byte("\n")) }
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: cut off or not JSON: %w", line(e.Offset), err)
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if e.Field == "" {
			return errors.New("must be one JSON object")
		}
		return fmt.Errorf("line %d: %s must not be a JSON %.40s", line(e.Offset), e.Field, e.Value)
	}
	return err
}
