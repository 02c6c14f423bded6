package islandtest

import (
	"slices"
	"time"

	"o2o/ovs/openflow"
)

// A Router is one router's side of the control channel, with its table.
type Router struct {
	Size  int // of the table; the controller learns it at the next Connect
	Table []*Rule
	// Deaf has it read nothing from the controller.
	Deaf bool
	// Other holds the messages that it has no use for, such as Queues and Calls.
	Other []Message

	connected bool
	up, down  []Message
	sampled   map[[8]byte]time.Time
}

// A Message has its transaction id.
type Message struct {
	XID uint32
	openflow.Message
}

// A Rule is an entry of a table.
type Rule struct {
	openflow.FlowMod
	added, used time.Time
	bytes       uint64
}

// Send queues a message from the controller.
func (r *Router) Send(xid uint32, m openflow.Message) { r.down = append(r.down, Message{xid, m}) }

func (s *Sim) obey(n int, in Message) {
	r := s.Routers[n]
	switch m := in.Message.(type) {
	case openflow.Extras:
		s.Tell(n, in.XID, m)
	case openflow.EchoRequest:
		s.Tell(n, in.XID, openflow.EchoReply(m))
	case openflow.Raw:
		s.Tell(n, in.XID, openflow.Raw{Type: openflow.TypeBarrierReply})
	case openflow.Multipart:
		s.Tell(n, in.XID, openflow.With(m, []openflow.TableFeatures{{MaxRules: uint32(r.Size)}})[0])
	case openflow.FlowStatsRequest:
		var stats []openflow.FlowStats
		for _, x := range r.Table {
			if (x.Cookie^m.Cookie)&m.CookieMask == 0 {
				stats = append(stats, openflow.FlowStats{
					Age: s.Now.Sub(x.added), Priority: x.Priority, IdleTimeout: x.IdleTimeout, Cookie: x.Cookie, Bytes: x.bytes,
					Match: x.Match, Instructions: x.Instructions,
				})
			}
		}
		for _, part := range openflow.With(openflow.Multipart{Topic: openflow.TopicFlow}, stats) {
			s.Tell(n, in.XID, part)
		}
	case openflow.FlowMod:
		s.flowMod(n, in.XID, m)
	case openflow.PacketOut:
		s.packetOut(n, m)
	default:
		r.Other = append(r.Other, in)
	}
}

func (s *Sim) flowMod(n int, xid uint32, m openflow.FlowMod) {
	r, match := s.Routers[n], m.Match.String()
	same := func(x *Rule) bool { return x.Priority == m.Priority && x.Match.String() == match }
	switch i := slices.IndexFunc(r.Table, same); {
	case m.Command == openflow.FlowDeleteStrict:
		s.remove(n, openflow.RemovedDelete, func(x *Rule) bool { return same(x) && (x.Cookie^m.Cookie)&m.CookieMask == 0 })
	case i >= 0:
		r.Table[i] = &Rule{m, s.Now, s.Now, r.Table[i].bytes}
	case len(r.Table) >= r.Size && !s.evict(n):
		s.Tell(n, xid, openflow.Error{Fault: openflow.FaultTableFull})
	default:
		r.Table = append(r.Table, &Rule{m, s.Now, s.Now, 0})
	}
}

// evict removes the rule that would expire first, if any would.
func (s *Sim) evict(n int) bool {
	var victim *Rule
	for _, x := range s.Routers[n].Table {
		if x.IdleTimeout > 0 && (victim == nil || x.expiry().Before(victim.expiry())) {
			victim = x
		}
	}
	s.remove(n, openflow.RemovedDelete, func(x *Rule) bool { return x == victim })
	return victim != nil
}

func (x *Rule) expiry() time.Time { return x.used.Add(time.Duration(x.IdleTimeout) * time.Second) }

func (s *Sim) remove(n int, reason uint8, gone func(*Rule) bool) {
	s.Routers[n].Table = slices.DeleteFunc(s.Routers[n].Table, func(x *Rule) bool {
		if !gone(x) {
			return false
		}
		if x.Flags&openflow.FlagSendRemoved != 0 {
			s.Tell(n, 0, openflow.FlowRemoved{Cookie: x.Cookie, Reason: reason, Age: s.Now.Sub(x.added), Bytes: x.bytes})
		}
		return true
	})
}
