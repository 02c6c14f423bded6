package islandtest

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"o2o/controller/internal/island"
	"o2o/ovs/openflow"
)

// The agent's defaults.
const (
	hold         = 500 * time.Millisecond
	grace        = 5 * time.Minute
	echoEvery    = time.Second
	packetInRate = 500

	sampleRate, sampleLen     = 50, 128
	worthSampling, maxSampled = 8, 1024
	samplePause               = 2 * time.Second

	radioPort, internalPort = 1, 2
)

// The extras of today's agent, and of one from before the exit message.
const (
	AllExtras      = openflow.ExtraExit<<1 - 1
	ReleasedExtras = AllExtras &^ openflow.ExtraExit
)

// A Router is a kernel and, once it has connected, an agent with its switch.
type Router struct {
	Size   int             // of the table; the controller learns it at the next Connect
	Table  []*Rule         // only to be read
	Offers openflow.Extras // from the next Connect on
	// Deaf has it read nothing from the controller, and Mute holds its own messages up. It stays connected.
	// With Queued, those messages wait inside the controller.
	Deaf, Mute, Queued bool
	// Hasty has its hold pass before the controller can answer.
	Hasty bool
	// Other holds the messages that it has no use for, such as Queues and Calls.
	Other []Message
	// FlowMods and PacketOuts count what it has been sent.
	FlowMods, PacketOuts int

	// Choice and Accepted are its owner's word on gateways.
	Choice   openflow.GatewayChoice
	Accepted []int
	// Uplink counts while it is a gateway.
	Uplink Uplink
	// Routes are the kernel's static routes, with their next hops.
	Routes map[netip.Prefix]int
	// Unreachable has its kernel refuse to forward Internet traffic.
	Unreachable bool
	// LANMTU is that of its LAN, if it is under 1500.
	LANMTU int

	sim      *Sim
	n        int
	other    *island.Island // its controller, unless that is Sim.Island
	channel  *channel       // nil unless it is connected
	fellBack time.Time      // zero once a controller has adopted its rules
	byPair   map[uint64][]*Rule
	calm     time.Time // until when no rule can expire
	errors   map[netip.Addr]*rate.Limiter
	reporter
}

// A Message has its transaction id.
type Message struct {
	XID uint32
	openflow.Message
}

// A channel is one connection to a controller.
type channel struct {
	router   *Router
	up, down []Message
	extras   openflow.Extras

	lastEcho   uint32
	echoed     time.Time
	unanswered []time.Time // when the echo requests that are open were sent, up to lastEcho
	held       []held
	late       [][]byte
	pace       *rate.Limiter

	pairs      map[[2]netip.Addr]tally
	samplePace *rate.Limiter
}

type held struct {
	hop
	frame []byte
	echo  uint32
	until time.Time
}

type tally struct {
	packets    uint64
	seen, sent time.Time
}

func newRouter(s *Sim, n int) *Router {
	return &Router{
		Size: 2000, Offers: AllExtras, Uplink: Uplink{NAT: s.Config.NAT}, Routes: map[netip.Prefix]int{},
		sim: s, n: n, byPair: map[uint64][]*Rule{}, errors: map[netip.Addr]*rate.Limiter{}, reporter: reporter{named: map[netip.Addr]time.Time{}, heard: map[int]bool{}},
	}
}

// Connected reports whether it is in SDN mode.
func (r *Router) Connected() bool { return r.channel != nil }

func (r *Router) controller() *island.Island {
	if r.other != nil {
		return r.other
	}
	return r.sim.Island
}

func (r *Router) has(extra openflow.Extras) bool {
	return r.channel != nil && r.channel.extras&extra != 0
}

// Send queues a message from the controller.
func (c *channel) Send(xid uint32, m openflow.Message) {
	if out, is := m.(openflow.PacketOut); is {
		out.Data = slices.Clone(out.Data)
		m = out
	}
	c.put(&c.down, Message{xid, m})
}

// Unread makes a channel an inventory.Conn.
func (c *channel) Unread() bool { return c.router.Queued && len(c.up) > 0 }

func (r *Router) tell(xid uint32, m openflow.Message) {
	if c := r.channel; c != nil {
		c.put(&c.up, Message{xid, m})
	}
}

func (c *channel) put(queue *[]Message, m Message) {
	if c.router.channel != c {
		return
	}
	if len(c.up)+len(c.down) == 0 {
		// In the routers' order, so that a run does not depend on that of the controller's maps.
		s := c.router.sim
		at, _ := slices.BinarySearchFunc(s.waiting, c.router.n, func(r *Router, n int) int { return r.n - n })
		s.waiting = slices.Insert(s.waiting, at, c.router)
	}
	*queue = append(*queue, m)
}

func (r *Router) fallBack() {
	c, s := r.channel, r.sim
	keeps := r.has(openflow.ExtraKeep) || !r.fellBack.IsZero()
	if r.channel = nil; r.fellBack.IsZero() {
		r.fellBack = s.Now
	}
	s.waiting = slices.DeleteFunc(s.waiting, func(x *Router) bool { return x == r })
	r.drop(func(x *Rule) bool { return !keeps || !x.kept() })
	for _, h := range c.held {
		s.normal(h.hop)
	}
}

func (r *Router) tick() {
	now, c := r.sim.Now, r.channel
	r.expire()
	if c == nil {
		return
	}
	for len(c.held) > 0 && !now.Before(c.held[0].until) {
		h := c.held[0]
		c.held, c.late = c.held[1:], append(c.late, h.frame)
		r.sim.normal(h.hop)
	}
	if now.Sub(c.echoed) >= echoEvery {
		r.echo()
	}
	r.report()
}

func (r *Router) echo() {
	c := r.channel
	c.lastEcho, c.echoed, c.unanswered = c.lastEcho+1, r.sim.Now, append(c.unanswered, r.sim.Now)
	r.tell(c.lastEcho, openflow.EchoRequest{})
}

func (r *Router) obey(in Message) {
	switch c := r.channel; m := in.Message.(type) {
	case openflow.Extras:
		if c.extras = m & r.Offers; r.has(openflow.ExtraKeep) {
			r.fellBack = time.Time{}
		}
		r.tell(in.XID, c.extras)
		r.reportAnew()
	case openflow.EchoRequest:
		r.tell(in.XID, openflow.EchoReply(m))
	case openflow.EchoReply:
		c.unanswered = c.unanswered[max(0, len(c.unanswered)-int(c.lastEcho-in.XID)):]
		c.held = slices.DeleteFunc(c.held, func(h held) bool { return h.echo <= in.XID })
	case openflow.Raw:
		if m.Type == openflow.TypeBarrierRequest {
			r.tell(in.XID, openflow.Raw{Type: openflow.TypeBarrierReply})
		}
	case openflow.Multipart:
		r.describe(in.XID, m)
	case openflow.FlowStatsRequest:
		r.flowStats(in.XID, m)
	case openflow.FlowMod:
		r.flowMod(in.XID, m)
	case openflow.PacketOut:
		r.packetOut(in.XID, m)
	default:
		r.Other = append(r.Other, in)
	}
}

func (r *Router) describe(xid uint32, m openflow.Multipart) {
	mac := MAC(r.n)
	switch m.Reply = true; m.Topic {
	case openflow.TopicTableFeatures:
		r.tell(xid, openflow.With(m, []openflow.TableFeatures{{MaxRules: uint32(r.Size)}})[0])
	case openflow.TopicPortDesc:
		const afterMAC = 50
		for _, port := range []byte{radioPort, internalPort} {
			m.Body = slices.Concat(m.Body, []byte{0, 0, 0, port, 0, 0, 0, 0}, mac[:], make([]byte, afterMAC))
		}
		r.tell(xid, m)
	default:
		r.sim.Fatalf("the simulator has no statistics of topic %d", m.Topic)
	}
}

func packetIn(h hop, cookie uint64, frame []byte) openflow.PacketIn {
	return openflow.PacketIn{Reason: 1, Cookie: cookie, Match: openflow.Match{openflow.FieldInPort.Is(uint64(h.port))}, Data: frame}
}

// ask hands a packet to the controller, and holds it until the controller has seen it.
func (r *Router) ask(h hop, cookie uint64) {
	s, c := r.sim, r.channel
	if c != nil && c.pace == nil {
		c.pace = rate.NewLimiter(packetInRate, packetInRate)
	}
	if c == nil || !c.pace.AllowN(s.Now, 1) {
		s.normal(h)
		return
	}
	frame := numbered(h.frame(), len(s.handed))
	h.path = slices.Clip(h.path)
	s.handed = append(s.handed, h)
	overdue := len(c.unanswered) > 0 && s.Now.Sub(c.unanswered[0]) > hold
	r.tell(0, packetIn(h, cookie, slices.Clone(frame)))
	if r.echo(); r.Hasty || overdue {
		c.late = append(c.late, frame)
		s.normal(h)
		return
	}
	h.packet.Held = true
	c.held = append(c.held, held{h, frame, c.lastEcho, s.Now.Add(hold)})
}

// sample sends the controller a copy of a packet that has gone on.
func (r *Router) sample(h hop, cookie uint64) {
	now, c := r.sim.Now, r.channel
	if !r.has(openflow.ExtraSamples) {
		r.tell(0, packetIn(h, cookie, h.frame()))
		return
	}
	if c.pairs == nil {
		c.pairs, c.samplePace = map[[2]netip.Addr]tally{}, rate.NewLimiter(sampleRate, sampleRate)
	}
	pair := [2]netip.Addr{h.Src, h.Dst}
	t, known := c.pairs[pair]
	if now.Sub(t.seen) >= samplePause {
		t = tally{}
	}
	t.packets, t.seen = t.packets+h.count(), now
	crowded := !known && len(c.pairs) >= maxSampled
	if (crowded || t.packets >= worthSampling) && now.Sub(t.sent) >= time.Second && c.samplePace.AllowN(now, 1) {
		frame := h.frame()
		t.sent = now
		r.tell(0, packetIn(h, cookie, frame[:min(len(frame), sampleLen)]))
	}
	if !crowded {
		c.pairs[pair] = t
	}
}

func (r *Router) packetOut(xid uint32, m openflow.PacketOut) {
	s, c := r.sim, r.channel
	r.PacketOuts++
	r.nameAll(m.Actions)
	if i := slices.IndexFunc(c.late, func(frame []byte) bool { return bytes.Equal(frame, m.Data) }); i >= 0 {
		if c.late = slices.Delete(c.late, i, i+1); r.has(openflow.ExtraLate) {
			r.tell(xid, openflow.Error{Fault: openflow.FaultBufferEmpty})
		}
		return
	}
	if i := slices.IndexFunc(c.held, func(h held) bool { return bytes.Equal(h.frame, m.Data) }); i >= 0 && len(m.Actions) > 0 {
		c.held = slices.Delete(c.held, i, i+1)
	}
	h, isIP := parse(m.Data)
	if !isIP {
		return
	}
	h.port, h.packet, h.path, h.bytes = m.InPort, &Packet{}, []int{r.n}, float64(len(m.Data))
	if i, has := numberOf(m.Data); has && i < len(s.handed) {
		was := s.handed[i]
		if h.packet, h.bytes, h.bulk, h.via = was.packet, was.bytes, was.bulk, was.via; was.at() == r.n {
			h.path = was.path
		}
	}
	s.act(h, m.Actions, 0)
}
