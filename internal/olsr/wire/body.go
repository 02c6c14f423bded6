package wire

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"time"
)

// Neighbour is an address and the quality of the link to it, in the layout of
// olsrd's default algorithm, etx_ff. A quality of 255 means no loss.
type Neighbour struct {
	Addr netip.Addr
	// LQ is the share of the neighbour's packets that reach the originator,
	// and NLQ the share that gets through the other way.
	LQ, NLQ uint8
	// Spare is used by olsrd's other algorithms.
	Spare [2]byte
}

const neighbourLen = 8

func parseNeighbours(b []byte) ([]Neighbour, error) {
	if len(b)%neighbourLen != 0 {
		return nil, fmt.Errorf("neighbour list of %d bytes: must be a multiple of %d", len(b), neighbourLen)
	}
	list := make([]Neighbour, 0, len(b)/neighbourLen)
	for e := range slices.Chunk(b, neighbourLen) {
		list = append(list, Neighbour{Addr: addrAt(e), LQ: e[4], NLQ: e[5], Spare: [2]byte(e[6:])})
	}
	return list, nil
}

func appendNeighbours(b []byte, list []Neighbour) []byte {
	for _, n := range list {
		b = append(appendAddr(b, n.Addr), n.LQ, n.NLQ, n.Spare[0], n.Spare[1])
	}
	return b
}

// LinkType is the state of a link on the interface that sent a HELLO.
type LinkType uint8

// Link types (RFC 3626, section 18.5).
const (
	LinkUnspecified LinkType = iota
	LinkAsymmetric
	LinkSymmetric
	LinkLost
)

// NeighbourType is the state of a neighbour over all links to it.
type NeighbourType uint8

// Neighbour types (RFC 3626, section 18.6).
const (
	NeighbourNone NeighbourType = iota
	NeighbourSymmetric
	NeighbourMPR
)

// Group is the neighbours of a HELLO that share a link code.
type Group struct {
	Link       LinkType
	Neighbour  NeighbourType
	Neighbours []Neighbour
}

// Hello is the body of an LQ_HELLO message.
type Hello struct {
	Interval    time.Duration
	Willingness uint8
	Groups      []Group
}

// ParseHello decodes the body of an LQ_HELLO message.
func ParseHello(b []byte) (Hello, error) {
	if len(b) < 4 {
		return Hello{}, fmt.Errorf("HELLO of %d bytes is shorter than its header", len(b))
	}
	h := Hello{Interval: decodeTime(b[2]), Willingness: b[3]}
	for b = b[4:]; len(b) > 0; {
		if len(b) < 4 {
			return Hello{}, fmt.Errorf("HELLO group of %d bytes is shorter than its header", len(b))
		}
		size := int(binary.BigEndian.Uint16(b[2:]))
		if size < 4 || size > len(b) {
			return Hello{}, fmt.Errorf("HELLO group claims %d bytes: must be 4 to %d", size, len(b))
		}
		list, err := parseNeighbours(b[4:size])
		if err != nil {
			return Hello{}, fmt.Errorf("HELLO: %w", err)
		}
		h.Groups = append(h.Groups, Group{Link: LinkType(b[0] & 3), Neighbour: NeighbourType(b[0] >> 2), Neighbours: list})
		b = b[size:]
	}
	return h, nil
}

// Marshal encodes h.
func (h Hello) Marshal() []byte {
	b := []byte{0, 0, encodeTime(h.Interval), h.Willingness}
	for _, g := range h.Groups {
		b = append(b, byte(g.Neighbour)<<2|byte(g.Link), 0)
		b = binary.BigEndian.AppendUint16(b, uint16(4+neighbourLen*len(g.Neighbours)))
		b = appendNeighbours(b, g.Neighbours)
	}
	return b
}

// Whole is the Borders of a TC that lists all of its originator's neighbours.
const Whole = 0xffff

// TC is the body of an LQ_TC message.
type TC struct {
	ANSN uint16
	// Borders says which part of a split neighbour list this is.
	Borders    uint16
	Neighbours []Neighbour
}

// ParseTC decodes the body of an LQ_TC message.
func ParseTC(b []byte) (TC, error) {
	if len(b) < 4 {
		return TC{}, fmt.Errorf("TC of %d bytes is shorter than its header", len(b))
	}
	list, err := parseNeighbours(b[4:])
	if err != nil {
		return TC{}, fmt.Errorf("TC: %w", err)
	}
	return TC{ANSN: binary.BigEndian.Uint16(b), Borders: binary.BigEndian.Uint16(b[2:]), Neighbours: list}, nil
}

// Marshal encodes t.
func (t TC) Marshal() []byte {
	b := binary.BigEndian.AppendUint16(nil, t.ANSN)
	b = binary.BigEndian.AppendUint16(b, t.Borders)
	return appendNeighbours(b, t.Neighbours)
}

// MID is the body of a MID message: the originator's other addresses.
type MID []netip.Addr

// ParseMID decodes the body of a MID message.
func ParseMID(b []byte) (MID, error) {
	if len(b)%4 != 0 {
		return nil, fmt.Errorf("MID of %d bytes: must be a multiple of 4", len(b))
	}
	var m MID
	for e := range slices.Chunk(b, 4) {
		m = append(m, addrAt(e))
	}
	return m, nil
}

// Marshal encodes m.
func (m MID) Marshal() []byte {
	var b []byte
	for _, a := range m {
		b = appendAddr(b, a)
	}
	return b
}

// Network is one entry of an HNA message.
type Network struct {
	Addr netip.Addr
	Mask uint32
}

// NetworkOf returns the entry that announces the IPv4 prefix p.
func NetworkOf(p netip.Prefix) Network {
	return Network{Addr: p.Addr(), Mask: ^uint32(0) << (32 - p.Bits())}
}

// Prefix returns the announced prefix, or false if the mask is not one.
// SmartGateway keeps its link speeds in the low bytes of a default route's mask.
func (n Network) Prefix() (netip.Prefix, bool) {
	ones := bits.LeadingZeros32(^n.Mask)
	smartGateway := n.Addr.IsUnspecified() && n.Mask>>24 == 0
	return netip.PrefixFrom(n.Addr, ones).Masked(), n.Mask<<ones == 0 || smartGateway
}

// HNA is the body of an HNA message: networks behind the originator.
type HNA []Network

// ParseHNA decodes the body of an HNA message.
func ParseHNA(b []byte) (HNA, error) {
	if len(b)%8 != 0 {
		return nil, fmt.Errorf("HNA of %d bytes: must be a multiple of 8", len(b))
	}
	var h HNA
	for e := range slices.Chunk(b, 8) {
		h = append(h, Network{Addr: addrAt(e), Mask: binary.BigEndian.Uint32(e[4:])})
	}
	return h, nil
}

// Marshal encodes h.
func (h HNA) Marshal() []byte {
	var b []byte
	for _, n := range h {
		b = binary.BigEndian.AppendUint32(appendAddr(b, n.Addr), n.Mask)
	}
	return b
}
