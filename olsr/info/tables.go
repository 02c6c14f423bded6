package info

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"o2o/internal/document"
)

// olsrdTables is what olsrd knows, as jsoninfo has it in the old form (to olsrd 0.9.0) or the new one. A table that is missing is nil.
type olsrdTables struct {
	Links    []ownLink       `json:"links"`
	Topology []edge          `json:"topology"`
	HNA      []hna           `json:"hna"`
	MID      []mid           `json:"mid"`
	Gateways json.RawMessage `json:"gateways"`

	smartGateways []smartGateway
	plainETX      bool // no cost is in 1024ths
}

type ownLink struct {
	Local  string   `json:"localIP"`
	Remote string   `json:"remoteIP"`
	Cost   *float64 `json:"linkCost"`
	Status string   `json:"currentLinkStatus"` // new form
}

type edge struct {
	From     string   `json:"lastHopIP"`
	To       string   `json:"destinationIP"`
	Cost     *float64 `json:"tcEdgeCost"`
	Validity *float64 `json:"validityTime"`
	PathCost *float64 `json:"pathCost"` // new form
}

type hna struct {
	Gateway     string `json:"gateway"`
	Destination string `json:"destination"`
	Bits        *int   `json:"genmask"`
}

type mid struct {
	midAddress              // old form
	Main       midAddress   `json:"main"` // new form
	Aliases    []midAddress `json:"aliases"`
}

type midAddress struct {
	Address string `json:"ipAddress"`
}

// A smartGateway has its speeds in kbit/s.
type smartGateway struct {
	Address  string  `json:"originator"`
	Uplink   float64 `json:"uplink"`
	Downlink float64 `json:"downlink"`
}

func (r *reading) parseJSONInfo(data []byte) (Graph, error) {
	var doc olsrdTables
	if err := document.DecodeJSON(data, &doc); err != nil {
		return Graph{}, err
	}
	doc.decodeSmartGateways()
	return r.fromTables(&doc)
}

func (r *reading) fromTables(doc *olsrdTables) (Graph, error) {
	if err := r.checkSections(doc); err != nil {
		return Graph{}, err
	}
	b := newBuilder(r, doc.aliases(r))
	for _, e := range doc.Topology {
		b.links.offer(Link{
			From: b.node(r.addr("topology: lastHopIP", e.From)),
			To:   b.node(r.addr("topology: destinationIP", e.To)),
			ETX:  r.etx(r.number("topology: tcEdgeCost", e.Cost), doc.plainETX || e.PathCost != nil),
		})
	}
	// A saved topology with nothing else has often been cut down to one direction of each link.
	if doc.Links == nil && b.links.allOneWay() {
		b.links.addReverses()
	}
	doc.addOwnLinks(r, b)
	doc.addNetworks(r, b)
	for _, g := range doc.smartGateways {
		const kbit = 1000
		// Newer versions of olsrd leave these out of hna. None adds a node: a gateway stays in the table after it has gone.
		if a, ok := parseIPv4(g.Address); ok && b.owner[a].IsValid() {
			b.announce(a, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
			b.setSpeeds(a, g.Uplink*kbit, g.Downlink*kbit)
		}
	}
	return b.graph()
}

// checkSections refuses a live reply that lacks one: without hna, say, it would read as a mesh that has lost its gateways.
func (r *reading) checkSections(doc *olsrdTables) error {
	for _, s := range []struct {
		name, lacks string
		missing     bool
	}{
		{"topology", "", doc.Topology == nil},
		{"links", "the interfaces of the router that was asked are not known", doc.Links == nil},
		{"hna", "no gateway and no LAN is known", doc.HNA == nil},
		{"mid", "a router with several addresses may count as several", doc.MID == nil},
	} {
		switch {
		case !s.missing:
		case r.live, s.lacks == "":
			return fmt.Errorf("neither a NetworkGraph nor complete jsoninfo or txtinfo: section %q is missing", s.name)
		default:
			r.remarks = append(r.remarks, fmt.Sprintf("section %q is missing, so %s", s.name, s.lacks))
		}
	}
	return nil
}

// etx scales a cost that is in 1024ths, unless it is known to be plain.
func (r *reading) etx(cost float64, plain bool) float64 {
	if !plain && looksScaled(cost) {
		r.count(rescaled)
		return cost / costUnit
	}
	return cost
}

// looksScaled reports whether a cost could be in 1024ths. Those are whole numbers, from 102 for a
// cable under etx_ffeth, while a real ETX hardly passes 100.
func looksScaled(cost float64) bool { return cost >= costUnit/10 && cost == math.Trunc(cost) }

// aliases returns the MID table, and the addresses of the router that was
// asked, which that table leaves out.
func (doc *olsrdTables) aliases(r *reading) map[netip.Addr][]netip.Addr {
	aliases := map[netip.Addr][]netip.Addr{}
	for _, m := range doc.MID {
		main := r.addr("mid: ipAddress", cmp.Or(m.Main.Address, m.Address))
		for _, a := range m.Aliases {
			aliases[main] = append(aliases[main], r.addr("mid: alias", a.Address))
		}
	}
	if len(doc.Links) > 0 {
		self := r.addr("links: localIP", doc.ownMainAddress())
		for _, l := range doc.Links {
			aliases[self] = append(aliases[self], r.addr("links: localIP", l.Local))
		}
	}
	return aliases
}

// ownMainAddress is not stated in these sections. It is the local address that
// has edges, or else the address whose edges never expire.
func (doc *olsrdTables) ownMainAddress() string {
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
func (doc *olsrdTables) addOwnLinks(r *reading, b *builder) {
	var all []Link
	for _, e := range doc.Links {
		l := Link{
			FromAddr: r.addr("links: localIP", e.Local),
			ToAddr:   r.addr("links: remoteIP", e.Remote),
			ETX:      r.etx(r.number("links: linkCost", e.Cost), doc.plainETX || e.Status != ""),
		}
		l.From, l.To = b.node(l.FromAddr), b.node(l.ToAddr)
		switch e.Status {
		case "", "SYMMETRIC":
		case "ASYMMETRIC", "HIDE", "LOST", "UNSPECIFIED":
			l.ETX = brokenETX
		default:
			r.fail("links: currentLinkStatus %.50q: must be one of olsrd's, such as SYMMETRIC", e.Status)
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

func (doc *olsrdTables) addNetworks(r *reading, b *builder) {
	for _, h := range doc.HNA {
		if h.Bits == nil || *h.Bits < 0 || *h.Bits > 32 {
			r.fail("hna: genmask of %.50q: must be 0 to 32", h.Destination)
			return
		}
		b.announce(r.addr("hna: gateway", h.Gateway), netip.PrefixFrom(r.addr("hna: destination", h.Destination), *h.Bits))
	}
}

// decodeSmartGateways reads either form of SmartGateway's table. One that can't be read does not cost the topology.
func (doc *olsrdTables) decodeSmartGateways() {
	var oldForm []struct {
		Address  string  `json:"ipAddress"`
		IPv4     bool    `json:"ipv4"`
		Uplink   float64 `json:"uplinkSpeed"`
		Downlink float64 `json:"downlinkSpeed"`
	}
	var newForm struct {
		IPv4 []smartGateway `json:"ipv4"`
	}
	if json.Unmarshal(doc.Gateways, &newForm) == nil {
		doc.smartGateways = newForm.IPv4
	} else if json.Unmarshal(doc.Gateways, &oldForm) == nil {
		for _, g := range oldForm {
			if g.IPv4 {
				doc.smartGateways = append(doc.smartGateways, smartGateway{g.Address, g.Uplink, g.Downlink})
			}
		}
	}
}
