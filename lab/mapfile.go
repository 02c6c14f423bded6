package lab

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"o2o/internal/document"
)

// mapID is a name or a number.
type mapID string

func (id *mapID) UnmarshalJSON(data []byte) error {
	if *id = mapID(data); data[0] == '"' || data[0] == 'n' {
		*id = ""
		return json.Unmarshal(data, (*string)(id))
	}
	return nil
}

// A mapFile is meshnet-lab's, or a meshviewer.json. Neither has the routers' IPv4 addresses.
type mapFile struct {
	Nodes []struct {
		ID mapID `json:"id"`
		// These are meshviewer's.
		NodeID  mapID `json:"node_id"`
		Gateway bool  `json:"is_gateway"`
	} `json:"nodes"`
	Links []struct {
		Source   mapID    `json:"source"`
		Target   mapID    `json:"target"`
		SourceTQ *float64 `json:"source_tq"`
		TargetTQ *float64 `json:"target_tq"`
	} `json:"links"`
}

func readMap(data []byte) (m mesh, err error) {
	var file mapFile
	if err := document.DecodeJSON(data, &file); err != nil {
		return mesh{}, err
	}
	if file.Links == nil {
		return mesh{}, errors.New(`has no "links"; a mesh must be NetJSON, jsoninfo, txtinfo, or a map of meshviewer or meshnet-lab`)
	}
	index := map[mapID]int{}
	router := func(id mapID, list string, item int, key string) int {
		if _, known := index[id]; !known {
			index[id], m.routers = len(m.routers), append(m.routers, meshRouter{name: string(id)})
			if err == nil && !namePattern.MatchString(string(id)) {
				err = fmt.Errorf("%s[%d].%s: %.40q %s", list, item, key, id, nameRule)
			}
		}
		return index[id]
	}
	for i, n := range file.Nodes {
		at := router(cmp.Or(n.ID, n.NodeID), "nodes", i, "id")
		m.routers[at].gateway = n.Gateway
	}
	dropped := 0
	for i, l := range file.Links {
		link := meshLink{router(l.Source, "links", i, "source"), router(l.Target, "links", i, "target"), 1}
		for _, tq := range slices.DeleteFunc([]*float64{l.SourceTQ, l.TargetTQ}, func(tq *float64) bool { return tq == nil }) {
			if link.quality *= *tq; *tq < 0 || *tq > 1 {
				return mesh{}, fmt.Errorf("links[%d]: the quality %v must be from 0 to 1", i, *tq)
			}
		}
		if link.a == link.b || link.quality == 0 {
			dropped++
		} else {
			m.links = append(m.links, link)
		}
	}
	if dropped > 0 {
		m.notes = []string{fmt.Sprint("links dropped because they have a quality of 0, or end where they begin: ", dropped)}
	}
	return m, err
}
