package relay

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/o2o"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

const (
	// floodedFor is how long a controller's answer "flood it" stands for later packets like it.
	floodedFor = 30 * time.Second
	// The answer stands for a pair of IPv4 addresses. Past maxFloodedPairs it stands for a pair of
	// MACs, which is all that a learning switch goes by.
	maxFloodedPairs, maxFlooded = 16, 512
)

// flooded follows the rules that spare the controller packets that it only floods. It reads no clock.
type flooded struct {
	asked map[addressPair]o2o.Flooded // the latest packet-in of each pair
	rules map[o2o.Flooded]time.Time
}

// ask takes a packet-in.
func (f *flooded) ask(p of.PacketIn) {
	pair := pairOf(p.Data)
	asker, skippable := o2o.Asker(p)
	if !skippable || !pair.src.IsValid() {
		return
	}
	if f.asked == nil || len(f.asked) >= maxFlooded {
		f.asked = map[addressPair]o2o.Flooded{}
	}
	f.asked[pair] = o2o.Flooded{Asker: asker, InPort: p.InPort(), DstMAC: olsr.MAC(p.Data), SrcMAC: olsr.MAC(p.Data[6:]), Src: pair.src, Dst: pair.dst}
}

// answer takes a frame that was flooded, and returns the rule for packets like it, if one is due.
func (f *flooded) answer(frame []byte, now time.Time) (of.FlowMod, bool) {
	like, asked := f.asked[pairOf(frame)]
	if !asked {
		return of.FlowMod{}, false
	}
	if f.rules == nil {
		f.rules = map[o2o.Flooded]time.Time{}
	}
	maps.DeleteFunc(f.rules, func(_ o2o.Flooded, at time.Time) bool { return now.Sub(at) >= floodedFor })
	if _, has := f.rules[like]; !has && len(f.rules) >= maxFloodedPairs {
		like.Src, like.Dst = netip.Addr{}, netip.Addr{}
	}
	// Packets that were on their way need no rule of their own. Later ones show that the switch has lost it.
	if now.Sub(f.rules[like]) < time.Second || len(f.rules) >= maxFlooded {
		return of.FlowMod{}, false
	}
	f.rules[like] = now
	return like.Rule(floodedFor), true
}

func isFlood(a of.Action) bool {
	return a.Type == of.ActionOutput && (a.Target == of.PortFlood || a.Target == of.PortAll)
}

func isToPort(a of.Action) bool {
	_, translated := o2o.PortGroup(a.Target)
	return a.Type == of.ActionOutput && (translated || a.Target == of.PortLocal)
}

// onlyPassesOn reports whether actions do nothing but send a frame out of ports, one of them the agent's.
func onlyPassesOn(actions []of.Action, pairs int) bool {
	ours := func(a of.Action) bool { return isFlood(a) || a.Target <= uint32(2*pairs) }
	return !slices.ContainsFunc(actions, func(a of.Action) bool { return !isToPort(a) }) && slices.ContainsFunc(actions, ours)
}

// floods reports whether a packet-out's actions leave it open where the frame belongs.
func floods(actions []of.Action, pairs int) bool {
	return onlyPassesOn(actions, pairs) && (len(actions) > 1 || isFlood(actions[0]))
}

func (s *Session) stopAsking(frame []byte, now time.Time) {
	if m, due := s.flooded.answer(frame, now); due {
		_ = s.relay.toSwitch.put(0, m) // it is short
	}
}

func (s *Session) forgetFlooded() {
	if len(s.flooded.rules) > 0 {
		_ = s.relay.toSwitch.put(0, o2o.ForgetFlooded())
	}
}
