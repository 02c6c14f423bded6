package info

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"o2o/internal/document"
)

// The types that are read, in lower case.
const networkGraphType, networkCollectionType = "networkgraph", "networkcollection"

type netJSON struct {
	Revision string        `json:"revision"`
	Metric   string        `json:"metric"`
	Nodes    []netJSONNode `json:"nodes"`
	Links    []netJSONLink `json:"links"`
}

type netJSONNode struct {
	ID             string   `json:"id"`
	LocalAddresses []string `json:"local_addresses"`
	Properties     struct {
		// Networks is our own property: a NetworkGraph has no place for HNA.
		Networks []string `json:"networks"`
		// Uplink and Downlink are ours too, in bit/s. Others may use the names for anything.
		Uplink   json.RawMessage `json:"uplink"`
		Downlink json.RawMessage `json:"downlink"`
	} `json:"properties"`
}

type netJSONLink struct {
	Source   string   `json:"source"`
	Target   string   `json:"target"`
	Cost     *float64 `json:"cost"`
	CostText string   `json:"cost_text"`
	// OpenWISP keeps a dead link, with the status down.
	Properties struct {
		Status json.RawMessage `json:"status"`
	} `json:"properties"`
}

// parseCollection reads a collection's first graph of OLSR or, if it has none, its first graph.
func (r *reading) parseCollection(data []byte) (Graph, error) {
	var doc struct {
		Collection []json.RawMessage `json:"collection"`
	}
	if err := document.DecodeJSON(data, &doc); err != nil {
		return Graph{}, err
	}
	chosen, isOLSR := -1, false
	for i, item := range doc.Collection {
		var head struct{ Type, Protocol string }
		if json.Unmarshal(item, &head) != nil || !strings.EqualFold(head.Type, networkGraphType) {
			continue
		}
		if chosen >= 0 {
			r.count(unreadGraphs)
		}
		if olsr := strings.HasPrefix(strings.ToLower(head.Protocol), "olsr"); chosen < 0 || olsr && !isOLSR {
			chosen, isOLSR = i, olsr
		}
	}
	if chosen < 0 {
		return Graph{}, errors.New("the NetworkCollection has no NetworkGraph")
	}
	g, err := r.parseNetJSON(doc.Collection[chosen])
	if err != nil {
		return Graph{}, fmt.Errorf("collection[%d]: %w", chosen, err)
	}
	return g, nil
}

func (r *reading) parseNetJSON(data []byte) (Graph, error) {
	var doc netJSON
	if err := document.DecodeJSON(data, &doc); err != nil {
		return Graph{}, err
	}
	if doc.Nodes == nil || doc.Links == nil {
		return Graph{}, errors.New("a NetworkGraph must have nodes and links")
	}
	if m := strings.ToLower(doc.Metric); m != "" && !strings.HasPrefix(m, "etx") && !strings.HasPrefix(m, "hop") {
		return Graph{}, fmt.Errorf("metric %.40q: must be ETX or hop count", doc.Metric)
	}
	named := map[string]netip.Addr{}
	aliases := map[netip.Addr][]netip.Addr{}
	for _, n := range doc.Nodes {
		addrs := n.addrs()
		if len(addrs) == 0 {
			return Graph{}, fmt.Errorf("node %.50q: needs an IPv4 address as id or in local_addresses", n.ID)
		}
		named[n.ID] = addrs[0]
		aliases[addrs[0]] = append(aliases[addrs[0]], addrs[1:]...)
	}
	b := newBuilder(r, aliases)
	for _, n := range doc.Nodes {
		b.setSpeeds(named[n.ID], numberOrZero(n.Properties.Uplink), numberOrZero(n.Properties.Downlink))
		for _, text := range n.Properties.Networks {
			if p, err := netip.ParsePrefix(text); err != nil {
				r.fail("node %.50q: network %.50q: must be a prefix such as 0.0.0.0/0", n.ID, text)
			} else if p.Addr().Is4() {
				b.announce(named[n.ID], p)
			} else {
				r.count(foreignNet)
			}
		}
	}
	if len(b.networks) == 0 {
		r.remarks = append(r.remarks, "no node has properties.networks, so no gateway and no LAN is known")
	}
	doc.addLinks(r, b, named)
	return b.graph()
}

func numberOrZero(value json.RawMessage) (n float64) {
	if json.Unmarshal(value, &n) != nil {
		return 0
	}
	return n
}

// addrs returns the node's IPv4 addresses. NetJSON also allows names, IPv6 and
// MAC addresses there.
func (n netJSONNode) addrs() []netip.Addr {
	var addrs []netip.Addr
	for _, text := range append([]string{n.ID}, n.LocalAddresses...) {
		if a, ok := parseIPv4(text); ok {
			addrs = append(addrs, a)
		}
	}
	return addrs
}

// fromOLSRd reports whether olsrd's netjson plugin wrote the document.
func (doc *netJSON) fromOLSRd() bool { return strings.HasPrefix(doc.Revision, "olsr.org") }

func (doc *netJSON) addLinks(r *reading, b *builder, named map[string]netip.Addr) {
	// An end that is given by another address than the node's ID names the interface.
	end := func(name, text string) (id, iface netip.Addr) {
		a, ok := named[text]
		if !ok {
			if a, ok = parseIPv4(text); !ok {
				r.fail("link %s %.50q: must be a node's id or an IPv4 address", name, text)
			}
		}
		if id = b.node(a); id != a {
			iface = a
		}
		return id, iface
	}
	// One cost alone could be a very bad link's, but not all of them.
	plain := slices.ContainsFunc(doc.Links, func(e netJSONLink) bool { return !e.down() && !looksScaled(doc.cost(r, e)) })
	for _, e := range doc.Links {
		if e.down() {
			r.count(downLink)
			continue
		}
		l := Link{ETX: r.etx(doc.cost(r, e), plain || doc.fromOLSRd() && e.CostText != "")}
		l.From, l.FromAddr = end("source", e.Source)
		l.To, l.ToAddr = end("target", e.Target)
		b.links.offer(l)
	}
	for ends, l := range b.links {
		if back, listed := b.links[ends.reversed()]; listed {
			l.FromAddr, l.ToAddr = cmp.Or(l.FromAddr, back.ToAddr), cmp.Or(l.ToAddr, back.FromAddr)
			b.links[ends] = l
		}
	}
	if !doc.fromOLSRd() { // which lists both directions of any link that works
		b.links.addReverses()
	}
}

func (e netJSONLink) down() bool { return bytes.EqualFold(e.Properties.Status, []byte(`"down"`)) }

// cost prefers olsrd's cost_text: some of its documents have a cost of 1 beside
// a text of 10.160.
func (doc *netJSON) cost(r *reading, e netJSONLink) float64 {
	if doc.fromOLSRd() {
		if e.CostText == "INFINITE" {
			return brokenETX
		}
		if etx, err := strconv.ParseFloat(e.CostText, 64); err == nil {
			return etx
		}
	}
	return r.number("link cost", e.Cost)
}
