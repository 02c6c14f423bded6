package relay

import (
	"encoding/binary"
	"slices"
	"time"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

const maxIgnored = 32

// ignored follows the packets that a controller has been given since it last acted on one. Frameworks
// answer echo requests for an application that has crashed, so only this shows it. It reads no clock.
type ignored struct {
	packets []of.PacketIn // the first of each pair of addresses
	crowded bool          // there were more than maxIgnored

	echo    uint32 // the reply to this request shows that it has read a packet
	waiting bool   // for that reply
	// since is when it had read the first. again is when it had read one that came too much
	// later to have been on its way while it set up a rule.
	since, again time.Time

	// actedOn is the last packet that it did act on. If it does so again, it drops the others on purpose.
	actedOn *of.PacketIn
}

// fields returns what a rule can match in a packet, as far as controllers commonly do.
func fields(p of.PacketIn) of.Match {
	m := slices.Clone(p.Match)
	packet, ok := ipv4.ParseFrame(p.Data)
	if !ok {
		return m
	}
	m = append(m,
		of.Field{ID: of.FieldEthDst, Value: p.Data[:6]}, of.Field{ID: of.FieldEthSrc, Value: p.Data[6:12]},
		of.FieldEthType.Is(of.EthTypeIPv4), of.FieldIPProto.Is(uint64(packet.Protocol())),
		of.Field{ID: of.FieldIPv4Src, Value: packet.Src().AsSlice()}, of.Field{ID: of.FieldIPv4Dst, Value: packet.Dst().AsSlice()})
	ports := packet.Payload()
	if len(ports) < 4 || packet.Fragment() {
		return m
	}
	src, dst := uint64(binary.BigEndian.Uint16(ports)), uint64(binary.BigEndian.Uint16(ports[2:]))
	switch packet.Protocol() {
	case ipproto.TCP:
		return append(m, of.FieldTCPSrc.Is(src), of.FieldTCPDst.Is(dst))
	case ipproto.UDP:
		return append(m, of.FieldUDPSrc.Is(src), of.FieldUDPDst.Is(dst))
	default:
		return m
	}
}

func pairOf(frame []byte) (pair addressPair) {
	pair.src, pair.dst, _ = ipv4.Addresses(frame)
	return pair
}

// add takes a packet that is sent before an echo request.
func (g *ignored) add(p of.PacketIn, echo uint32) {
	if !g.waiting {
		g.echo, g.waiting = echo, true
	}
	g.remember(p)
}

func (g *ignored) remember(p of.PacketIn) {
	pair := pairOf(p.Data)
	switch {
	case slices.ContainsFunc(g.packets, func(old of.PacketIn) bool { return pairOf(old.Data) == pair }):
	case len(g.packets) < maxIgnored:
		g.packets = append(g.packets, p)
	default:
		g.crowded = true
	}
}

// settle takes an echo reply, and reports whether it has raised the doubt.
func (g *ignored) settle(echo uint32, patience time.Duration, now time.Time) bool {
	if !g.waiting || int32(echo-g.echo) < 0 {
		return false
	}
	g.waiting = false
	if g.since.IsZero() {
		g.since = now
	}
	if !g.again.IsZero() || now.Sub(g.since) < patience/3 {
		return false
	}
	g.again = now
	return true
}

// unexplained reports whether there is doubt, and the controller has not shown within hold that it drops packets on purpose.
func (g *ignored) unexplained(hold time.Duration, now time.Time) bool {
	return !g.again.IsZero() && (g.actedOn == nil || now.Sub(g.again) >= hold)
}

// deadline returns when the controller is unfit unless it has acted, or the zero time.
func (g *ignored) deadline(patience time.Duration) time.Time {
	if g.again.IsZero() {
		return time.Time{}
	}
	return slices.MaxFunc([]time.Time{g.since.Add(patience), g.again.Add(patience / 2)}, time.Time.Compare)
}

// packetOut reports whether a frame is one of the packets, or an answer to one. Link discovery is neither.
func (g *ignored) packetOut(frame []byte) bool {
	out := pairOf(frame)
	if !out.src.IsValid() {
		return false
	}
	i := slices.IndexFunc(g.packets, func(p of.PacketIn) bool { return pairOf(p.Data) == out })
	return g.act(i, slices.ContainsFunc(g.packets, func(p of.PacketIn) bool {
		in := pairOf(p.Data)
		return in.src == out.src || in.dst == out.dst || in.src == out.dst
	}))
}

// rule reports whether a rule that does not ask is for one of the packets.
func (g *ignored) rule(match of.Match) bool {
	i := slices.IndexFunc(g.packets, func(p of.PacketIn) bool { return match.Overlaps(fields(p)) })
	return g.act(i, i >= 0)
}

// act starts afresh after an action that concerns the packets, or may. It is surely for packet i, unless that is negative.
func (g *ignored) act(i int, concerns bool) bool {
	if !concerns && !g.crowded {
		return false
	}
	actedOn := g.actedOn
	if i >= 0 {
		actedOn = new(g.packets[i])
	}
	*g = ignored{actedOn: actedOn}
	return true
}
