package steer

import (
	"cmp"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// sim is a mesh that keeps the controller contract, on a clock of its own. Each control channel is
// in order, but the channels race each other and OLSR's ties fall at random, all by one seed.
type sim struct {
	t    *testing.T
	seed uint64
	rng  *rand.Rand
	now  time.Time
	cfg  Config
	core *Core

	mesh     meshtest.Mesh
	nodes    []*simNode
	internet []int
	home     [][]int
	cut      map[[2]int]bool
	packets  []*simPacket
	lastPort uint16
	stormy   bool // so much fails at once that packets may loop
}

type message struct {
	xid uint32
	m   openflow.Message
}

type simNode struct {
	hybrid, connected    bool
	deaf                 bool // it reads nothing from the controller
	hasty                bool // its hold has always passed before the controller answers
	size                 int
	table                []*simRule
	up, down             []message
	late                 map[*simPacket]bool
	flowMods, idleFrames int
}

type simRule struct {
	openflow.FlowMod
	used    time.Time
	packets uint64
}

func (n *simNode) Send(xid uint32, m openflow.Message) { n.down = append(n.down, message{xid, m}) }

type simPacket struct {
	key      Key
	frame    []byte
	reply    bool
	previous int
	path     []int
	arrived  bool
}

// end returns where the packet was delivered, or -1.
func (p *simPacket) end() int {
	if !p.arrived {
		return -1
	}
	return p.path[len(p.path)-1]
}

func testConfig() Config {
	return Config{NAT: true, MaxDetour: 3, DefaultCapacity: 1, Idle: 30 * time.Second, Remember: time.Hour, Learn: 3 * time.Minute, MaxFlows: 1000}
}

// newSim returns a mesh whose controller has not been started.
func newSim(t *testing.T, seed uint64, m meshtest.Mesh, legacy ...int) *sim {
	s := &sim{t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 1)), now: time.Unix(1e9, 0), cfg: testConfig(), cut: map[[2]int]bool{}}
	for n := range m.Size {
		s.nodes = append(s.nodes, &simNode{hybrid: !slices.Contains(legacy, n), size: 2000, late: map[*simPacket]bool{}})
	}
	s.converge(m)
	return s
}

// converge has OLSR route by m, and tells the controller.
func (s *sim) converge(m meshtest.Mesh) {
	s.mesh, s.home = m, make([][]int, m.Size)
	s.internet, _ = m.Routes(s.rng, m.Gateways...)
	for n := range m.Size {
		s.home[n], _ = m.Routes(s.rng, n)
	}
	if s.core != nil {
		s.core.SetTopology(s.now, m.Graph())
		s.wait(0)
	}
}

// start starts a new controller, and connects the routers one by one.
func (s *sim) start(memory ...Memory) *sim {
	log := logrus.New()
	log.SetOutput(io.Discard)
	s.core = New(s.cfg, log)
	for _, m := range memory {
		s.core.Restore(s.now, m)
	}
	s.core.SetTopology(s.now, s.mesh.Graph())
	s.connectAll()
	return s
}

func (s *sim) connectAll() {
	for _, n := range s.rng.Perm(len(s.nodes)) {
		s.connect(n)
	}
}

func (s *sim) connect(n int) {
	if node := s.nodes[n]; node.hybrid && !node.connected {
		node.connected = true
		s.core.Connect(s.now, meshtest.Addr(n), node)
		s.wait(0)
	}
}

// disconnect puts routers into emergency mode.
func (s *sim) disconnect(routers ...int) {
	for _, n := range routers {
		if node := s.nodes[n]; node.connected {
			node.connected, node.up, node.down = false, nil, nil
			node.table = slices.DeleteFunc(node.table, func(r *simRule) bool { return r.Cookie&openflow.CookieKeep == 0 })
			s.core.Disconnect(s.now, meshtest.Addr(n))
		}
	}
	s.wait(0)
}

func (s *sim) outage() { s.disconnect(s.rng.Perm(len(s.nodes))...) }

// fail cuts a link, which the first of its routers reports and OLSR has yet to notice.
func (s *sim) fail(a, b int) { s.report(a, b, false) }

func (s *sim) report(a, b int, up bool) {
	s.cut[[2]int{a, b}], s.cut[[2]int{b, a}] = !up, !up
	s.tell(s.nodes[a], 0, openflow.Neighbours{{Addr: meshtest.Addr(b), Port: 1, Up: up}})
	s.wait(0)
}

func (s *sim) tell(n *simNode, xid uint32, m openflow.Message) {
	if n.connected {
		n.up = append(n.up, message{xid, m})
	}
}

// wait lets time pass, and at least one tick.
func (s *sim) wait(d time.Duration) {
	for s.settle(); ; {
		step := min(max(d, time.Millisecond), time.Second)
		if s.core != nil && len(s.core.updates) > 0 {
			step = min(step, TickEvery)
		}
		s.now, d = s.now.Add(step), d-step
		for _, n := range s.nodes {
			s.remove(n, openflow.RemovedIdle, func(r *simRule) bool {
				return r.IdleTimeout > 0 && s.now.Sub(r.used) > time.Duration(r.IdleTimeout)*time.Second
			})
		}
		if s.core != nil {
			s.core.Tick(s.now)
			for s.core.Busy() {
				s.core.Work(s.now)
			}
		}
		if s.settle(); d <= 0 {
			return
		}
	}
}

// settle delivers messages until there are none.
func (s *sim) settle() {
	for range 100_000 {
		if !s.deliverOne() {
			return
		}
	}
	s.t.Fatalf("seed %d: the messages never end", s.seed)
}

func (s *sim) deliverOne() bool {
	first := s.rng.IntN(len(s.nodes))
	for i := range s.nodes {
		n := (first + i) % len(s.nodes)
		switch node := s.nodes[n]; {
		case len(node.down) > 0 && !node.deaf && (len(node.up) == 0 || s.rng.IntN(2) == 0):
			m := node.down[0]
			node.down = node.down[1:]
			s.obey(n, m)
			return true
		case len(node.up) > 0:
			m := node.up[0]
			node.up = node.up[1:]
			s.core.Handle(s.now, meshtest.Addr(n), m.xid, m.m)
			return true
		}
	}
	return false
}

func (s *sim) obey(at int, in message) {
	n := s.nodes[at]
	switch m := in.m.(type) {
	case openflow.Extras:
		s.tell(n, in.xid, m)
	case openflow.EchoRequest:
		s.tell(n, in.xid, openflow.EchoReply(m))
	case openflow.Raw:
		s.tell(n, in.xid, openflow.Raw{Type: openflow.TypeBarrierReply})
	case openflow.Multipart:
		s.tell(n, in.xid, openflow.With(m, []openflow.TableFeatures{{MaxRules: uint32(n.size)}})[0])
	case openflow.FlowStatsRequest:
		var stats []openflow.FlowStats
		for _, r := range n.table {
			stats = append(stats, openflow.FlowStats{Priority: r.Priority, Cookie: r.Cookie, Match: r.Match, Instructions: r.Instructions})
		}
		for _, part := range openflow.With(openflow.Multipart{Topic: openflow.TopicFlow}, stats) {
			s.tell(n, in.xid, part)
		}
	case openflow.FlowMod:
		s.flowMod(n, in.xid, m)
	case openflow.PacketOut:
		if _, _, isIP := parse(m.Data); !isIP {
			n.idleFrames++
		} else if p := s.packets[binary.BigEndian.Uint32(m.Data)]; n.late[p] {
			delete(n.late, p)
			s.tell(n, in.xid, openflow.Error{Fault: openflow.FaultBufferEmpty})
		} else if len(m.Actions) > 0 {
			s.act(at, p, m.Actions[0])
		}
	}
}

func (s *sim) flowMod(n *simNode, xid uint32, m openflow.FlowMod) {
	n.flowMods++
	same := func(r *simRule) bool {
		return r.Priority == m.Priority && slices.EqualFunc(r.Match, m.Match, func(a, b openflow.Field) bool { return a.ID == b.ID && a.Uint() == b.Uint() })
	}
	if m.Command == openflow.FlowDeleteStrict {
		s.remove(n, openflow.RemovedDelete, same)
		return
	}
	added := &simRule{FlowMod: m, used: s.now}
	if i := slices.IndexFunc(n.table, same); i >= 0 {
		added.packets = n.table[i].packets
	}
	if n.table = slices.DeleteFunc(n.table, same); len(n.table) >= n.size {
		expiry := func(r *simRule) time.Time {
			return r.used.Add(time.Duration(cmp.Or(r.IdleTimeout, 65535)) * time.Second)
		}
		victim := slices.MinFunc(n.table, func(a, b *simRule) int { return expiry(a).Compare(expiry(b)) })
		if victim.IdleTimeout == 0 {
			s.tell(n, xid, openflow.Error{Fault: openflow.FaultTableFull})
			return
		}
		s.remove(n, openflow.RemovedDelete, func(r *simRule) bool { return r == victim })
	}
	n.table = append(n.table, added)
}

func (s *sim) remove(n *simNode, reason uint8, gone func(*simRule) bool) {
	n.table = slices.DeleteFunc(n.table, func(r *simRule) bool {
		if gone(r) && r.Flags&openflow.FlagSendRemoved != 0 {
			s.tell(n, 0, openflow.FlowRemoved{Cookie: r.Cookie, Reason: reason, Packets: r.packets})
		}
		return gone(r)
	})
}

func (p *simPacket) matches(m openflow.Match) bool {
	k, specific := keyOf(m)
	_, internetOnly := m.Get(openflow.FieldMetadata)
	return (!internetOnly || !p.reply) && (!specific || k == p.key || k == p.key.pair())
}

func (s *sim) arrive(at int, p *simPacket) {
	if p.path = append(p.path, at); len(p.path) > 64 {
		if s.stormy {
			return
		}
		s.t.Fatalf("seed %d: a packet of %v loops: %v", s.seed, p.key, p.path)
	}
	n := s.nodes[at]
	var best *simRule
	for _, r := range n.table {
		// A gateway's own LAN leaves by the uplink and never meets the table.
		if p.matches(r.Match) && (best == nil || r.Priority > best.Priority) && (p.reply || p.previous >= 0 || s.internet[at] >= 0) {
			best = r
		}
	}
	action := openflow.Output(openflow.PortNormal)
	if best != nil {
		best.used, best.packets, action = s.now, best.packets+1, best.Instructions[0].Actions[0]
	}
	s.act(at, p, action)
}

func (s *sim) act(at int, p *simPacket, a openflow.Action) {
	next := s.internet[at]
	if p.reply {
		next = s.home[p.key.Dst.As4()[2]][at]
	}
	if n := s.nodes[at]; a.Target == openflow.PortController {
		port := uint64(1)
		if p.previous < 0 {
			port = 2
		}
		s.tell(n, 0, openflow.PacketIn{Match: openflow.Match{openflow.FieldInPort.Is(port)}, Data: p.frame})
		if !n.hasty && !n.deaf {
			return
		}
		n.late[p] = true
	} else if addr, _ := openflow.GroupNeighbour(a.Target); a.Type == openflow.ActionGroup {
		if to := meshtest.Number(addr); to != p.previous && !s.cut[[2]int{at, to}] && s.mesh.ETX(at, to) > 0 {
			next = to
		}
	}
	if p.arrived = next < 0; !p.arrived && !s.cut[[2]int{at, next}] {
		p.previous = at
		s.arrive(next, p)
	}
}

func frame(k Key, opens bool) []byte {
	f := make([]byte, 54)
	f[12], f[14], f[23], f[47] = 8, 0x45, k.Proto, 0x10
	copy(f[26:], k.Src.AsSlice())
	copy(f[30:], k.Dst.AsSlice())
	binary.BigEndian.PutUint16(f[34:], k.SrcPort)
	binary.BigEndian.PutUint16(f[36:], k.DstPort)
	if opens {
		f[47] = 0x02
	}
	return f
}

func (s *sim) inject(at int, k Key, opens, reply bool) *simPacket {
	p := &simPacket{key: k, frame: frame(k, opens), reply: reply, previous: -1}
	binary.BigEndian.PutUint32(p.frame, uint32(len(s.packets)))
	s.packets = append(s.packets, p)
	s.arrive(at, p)
	return p
}

// A simConn is a connection, with the gateway by which its first packet left.
type simConn struct {
	key     Key
	from    int
	gateway int
}

func server(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 51, byte(n >> 8), byte(n)}) }

func (s *sim) tcpKey(from, to int) Key {
	s.lastPort++
	return Key{Src: meshtest.Host(from), Dst: server(to), Proto: protoTCP, SrcPort: s.lastPort, DstPort: 443}
}

// open opens a TCP connection from the LAN of a router to a server.
func (s *sim) open(from, to int) simConn { return s.begin(from, s.tcpKey(from, to)) }

func (s *sim) openUDP(from, to int) simConn {
	return s.begin(from, Key{Src: meshtest.Host(from), Dst: server(to), Proto: 17})
}

func (s *sim) begin(from int, k Key) simConn {
	p := s.inject(from, k, true, false)
	s.settle()
	if !p.arrived {
		s.t.Fatalf("seed %d: the first packet of %v got as far as %v", s.seed, k, p.path)
	}
	return simConn{k, from, p.end()}
}

func (s *sim) send(c simConn) *simPacket {
	defer s.settle()
	return s.inject(c.from, c.key, false, false)
}

func (s *sim) answer(c simConn) *simPacket { return s.inject(c.gateway, c.key.reversed(), false, true) }

// intact fails unless the connections work both ways through the gateways that they began on.
func (s *sim) intact(when string, conns ...simConn) {
	s.t.Helper()
	for _, c := range conns {
		if p := s.send(c); p.end() != c.gateway {
			s.t.Fatalf("seed %d: %s: %v began on gateway %d, and now goes %v", s.seed, when, c.key, c.gateway, p.path)
		}
		if p := s.answer(c); p.end() != c.from {
			s.t.Fatalf("seed %d: %s: the replies to %v go %v", s.seed, when, c.key, p.path)
		}
	}
}
