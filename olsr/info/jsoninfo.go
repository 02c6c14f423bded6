package info

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"slices"
)

// jsonInfo covers the old form (to olsrd 0.9.0) and the new one.
type jsonInfo struct {
	Links []struct {
		Local  string   `json:"localIP"`
		Remote string   `json:"remoteIP"`
		Cost   *float64 `json:"linkCost"`
		Status string   `json:"currentLinkStatus"` // new form
	} `json:"links"`
	Topology []struct {
		From     string   `json:"lastHopIP"`
		To       string   `json:"destinationIP"`
		Cost     *float64 `json:"tcEdgeCost"`
		Validity *float64 `json:"validityTime"`
		PathCost *float64 `json:"pathCost"` // new form
	} `json:"topology"`
	HNA []struct {
		Gateway     string `json:"gateway"`
		Destination string `json:"destination"`
		Bits        *int   `json:"genmask"`
	} `json:"hna"`
	MID []struct {
		midAddress              // old form
		Main       midAddress   `json:"main"` // new form
		Aliases    []midAddress `json:"aliases"`
	} `json:"mid"`
	Gateways json.RawMessage `json:"gateways"`
}

type midAddress struct {
	Address string `json:"ipAddress"`
}

func parseJSONInfo(data []byte) (Graph, error) {
	var doc jsonInfo
	if err := decode(data, &doc); err != nil {
		return Graph{}, err
	}
	if name := doc.missingSection(); name != "" {
		return Graph{}, fmt.Errorf("neither a NetworkGraph nor complete jsoninfo: section %q is missing", name)
	}
	var f fields
	b := newBuilder(doc.aliases(&f))
	for _, e := range doc.Topology {
		b.links.offer(Link{
			From: b.node(f.addr("topology: lastHopIP", e.From)),
			To:   b.node(f.addr("topology: destinationIP", e.To)),
			ETX:  etx(f.number("topology: tcEdgeCost", e.Cost), e.PathCost != nil),
		})
	}
	doc.addOwnLinks(&f, b)
	doc.addNetworks(&f, b)
	doc.addSmartGateways(b)
	if f.err != nil {
		return Graph{}, f.err
	}
	return b.graph()
}

// missingSection matters because a reply without hna, say, would read as a
// mesh without gateways.
func (doc *jsonInfo) missingSection() string {
	switch {
	case doc.Links == nil:
		return "links"
	case doc.Topology == nil:
		return "topology"
	case doc.HNA == nil:
		return "hna"
	case doc.MID == nil:
		return "mid"
	}
	return ""
}

// etx scales the old form's costs. These are whole numbers, from 102 for a
// cable under etx_ffeth, while a real ETX hardly passes 100.
func etx(cost float64, newForm bool) float64 {
	if !newForm && cost >= costUnit/10 && cost == math.Trunc(cost) {
		return cost / costUnit
	}
	return cost
}

// aliases returns the MID table, and the addresses of the router that was
// asked, which that table leaves out.
func (doc *jsonInfo) aliases(f *fields) map[netip.Addr][]netip.Addr {
	aliases := map[netip.Addr][]netip.Addr{}
	for _, m := range doc.MID {
		main := f.addr("mid: ipAddress", cmp.Or(m.Main.Address, m.Address))
		for _, a := range m.Aliases {
			aliases[main] = append(aliases[main], f.addr("mid: alias", a.Address))
		}
	}
	if len(doc.Links) > 0 {
		self := f.addr("links: localIP", doc.ownMainAddress())
		for _, l := range doc.Links {
			aliases[self] = append(aliases[self], f.addr("links: localIP", l.Local))
		}
	}
	return aliases
}

// ownMainAddress is not stated in these sections. It is the local address that
// has edges, or else the address whose edges never expire.
func (doc *jsonInfo) ownMainAddress() string {
	local := map[string]bool{}
	for _, l := range doc.Links {
		local[l.Local] = true
	}
	var timeless string
	for _, e := range doc.Topology {
		if local[e.From] {
			return e.From
		}
		if e.Validity != nil && *e.Validity == 0 && (e.PathCost == nil || *e.PathCost == 0) {
			timeless = e.From
		}
	}
	return cmp.Or(timeless, doc.Links[0].Local)
}

// addOwnLinks lets the links section overrule the topology: it is newer, and
// it names the interfaces. The way back keeps the cost that the neighbour announces.
func (doc *jsonInfo) addOwnLinks(f *fields, b *builder) {
	var all []Link
	for _, e := range doc.Links {
		l := Link{
			FromAddr: f.addr("links: localIP", e.Local),
			ToAddr:   f.addr("links: remoteIP", e.Remote),
			ETX:      etx(f.number("links: linkCost", e.Cost), e.Status != ""),
		}
		l.From, l.To = b.node(l.FromAddr), b.node(l.ToAddr)
		switch e.Status {
		case "", "SYMMETRIC":
		case "ASYMMETRIC", "HIDE", "LOST", "UNSPECIFIED":
			l.ETX = brokenETX
		default:
			f.fail("links: currentLinkStatus %.50q: must be one of olsrd's, such as SYMMETRIC", e.Status)
		}
		all = append(all, l)
	}
	slices.SortFunc(all, func(a, b Link) int { return cmp.Or(a.ToAddr.Compare(b.ToAddr), a.FromAddr.Compare(b.FromAddr)) })
	own := links{}
	for _, l := range all {
		own.offer(l)
	}
	for _, l := range all {
		if own[l.ends()] != l {
			continue
		}
		back := l.reversed()
		if announced, ok := b.links[back.ends()]; ok {
			back.ETX = announced.ETX
		}
		b.links[l.ends()], b.links[back.ends()] = l, back
	}
}

func (doc *jsonInfo) addNetworks(f *fields, b *builder) {
	for _, h := range doc.HNA {
		if h.Bits == nil || *h.Bits < 0 || *h.Bits > 32 {
			f.fail("hna: genmask of %.50q: must be 0 to 32", h.Destination)
			return
		}
		b.announce(f.addr("hna: gateway", h.Gateway), netip.PrefixFrom(f.addr("hna: destination", h.Destination), *h.Bits))
	}
}

// addSmartGateways reads SmartGateway's table. Newer versions of olsrd leave the
// gateways in it out of hna. A table that can't be read does not cost the
// topology, and none adds a node: a gateway stays in it after it has gone.
func (doc *jsonInfo) addSmartGateways(b *builder) {
	var oldForm []struct {
		Address  string  `json:"ipAddress"`
		IPv4     bool    `json:"ipv4"`
		Uplink   float64 `json:"uplinkSpeed"`
		Downlink float64 `json:"downlinkSpeed"`
	}
	var newForm struct {
		IPv4 []struct {
			Address  string  `json:"originator"`
			Uplink   float64 `json:"uplink"`
			Downlink float64 `json:"downlink"`
		} `json:"ipv4"`
	}
	set := func(address string, up, down float64) {
		const kbit = 1000
		if a, ok := parseIPv4(address); ok && b.owner[a].IsValid() {
			b.announce(a, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
			b.setSpeeds(a, up*kbit, down*kbit)
		}
	}
	if json.Unmarshal(doc.Gateways, &newForm) == nil {
		for _, g := range newForm.IPv4 {
			set(g.Address, g.Uplink, g.Downlink)
		}
	} else if json.Unmarshal(doc.Gateways, &oldForm) == nil {
		for _, g := range oldForm {
			if g.IPv4 {
				set(g.Address, g.Uplink, g.Downlink)
			}
		}
	}
}
