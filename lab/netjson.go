package lab

import (
	"encoding/json"
	"net/netip"
)

type graphNode struct {
	ID         netip.Addr   `json:"id"`
	Addresses  []netip.Addr `json:"local_addresses"`
	Properties struct {
		Networks []netip.Prefix `json:"networks,omitempty"`
	} `json:"properties"`
}

type graphLink struct {
	Source netip.Addr `json:"source"`
	Target netip.Addr `json:"target"`
	Cost   float64    `json:"cost"`
}

// netJSON returns the topology as a NetworkGraph, with the ETX that OLSR would measure.
func (t Topology) netJSON() ([]byte, error) {
	t, err := t.resolve()
	if err != nil {
		return nil, err
	}
	graph := struct {
		Type  string      `json:"type"`
		Nodes []graphNode `json:"nodes"`
		Links []graphLink `json:"links"`
	}{Type: "NetworkGraph", Links: []graphLink{}}
	ids := map[string]netip.Addr{}
	for _, n := range t.Nodes {
		if !n.isRouter() {
			continue
		}
		node := graphNode{ID: n.Radios[0].Address.Addr(), Addresses: t.meshAddrs(n)}
		node.Properties.Networks = n.announced()
		graph.Nodes, ids[n.Name] = append(graph.Nodes, node), node.ID
	}
	for _, l := range t.Links {
		if delivery := 1 - float64(l.Loss)/100; delivery > 0 {
			graph.Links = append(graph.Links, graphLink{ids[l.A], ids[l.B], 1 / (delivery * delivery)})
		}
	}
	for _, tunnel := range t.Tunnels {
		graph.Links = append(graph.Links, graphLink{ids[tunnel.A], ids[tunnel.B], 1})
	}
	return json.Marshal(graph)
}
