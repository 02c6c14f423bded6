package steer

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

const seeds = 100

func randomSim(t *testing.T, seed uint64) *sim {
	rng := rand.New(rand.NewPCG(seed, 0))
	m := meshtest.Random(rng)
	return newSim(t, seed, m, rng.Perm(m.Size)[:rng.IntN(m.Size/2)]...)
}

func (s *sim) diverted(c simConn) bool {
	at := c.from
	for s.internet[at] >= 0 {
		at = s.internet[at]
	}
	return at != c.gateway
}

// consistent fails unless the core's picture of the tables and of the load is true.
func (s *sim) consistent() {
	s.t.Helper()
	for n, node := range s.nodes {
		if !node.connected {
			continue
		}
		r, known := s.core.routers[meshtest.Addr(n)], 0
		for serial, f := range r.flows {
			if slices.ContainsFunc(f.rules, func(x rule) bool { return x.at == r && x.serial == serial && !x.missing }) {
				known++
			}
		}
		if len(node.table) != known+1 {
			s.t.Fatalf("seed %d: router %d has %d rules; the core knows of %d", s.seed, n, len(node.table)-1, known)
		}
	}
	shares := map[share]bool{}
	for f := range all(&s.core.active) {
		if f.exit.IsValid() {
			shares[share{f.key.pair(), f.exit}] = true
		}
	}
	load := 0
	for _, l := range s.core.load {
		load += l
	}
	if load != len(shares) || len(s.core.flows) != s.core.active.Len()+s.core.asleep.Len() || len(s.core.updates) > 0 {
		s.t.Fatalf("seed %d: load %d for %d shares, %d updates", s.seed, load, len(shares), len(s.core.updates))
	}
}

// No gateway or link fails here, so under NAT no connection may ever change its gateway.
func TestConnectionsKeepTheirGateway(t *testing.T) {
	total, diverted := 0, 0
	for seed := range uint64(seeds) {
		s := randomSim(t, seed).start()
		var conns []simConn
		open := func(server int) {
			from := s.rng.IntN(min(4, s.mesh.Size))
			if s.rng.IntN(4) == 0 {
				conns = append(conns, s.openUDP(from, server))
			} else {
				conns = append(conns, s.open(from, server))
			}
		}
		for step := range 60 {
			node := s.nodes[s.rng.IntN(len(s.nodes))]
			switch s.rng.IntN(12) {
			case 0: // all rules idle out
				s.wait(40 * time.Second)
			case 1: // a table loses its rules
				s.remove(node, openflow.RemovedDelete, func(r *simRule) bool { return r.IdleTimeout > 0 })
			case 2: // the controller is slow for some routers
				for _, n := range s.nodes {
					n.hasty = s.rng.IntN(2) == 0
				}
				conns = append(conns, s.open(s.rng.IntN(s.mesh.Size), 100+step))
				for _, n := range s.nodes {
					n.hasty = false
				}
			case 3, 4: // some routers lose the controller, or all do
				s.intact("before an outage", conns...)
				s.disconnect(s.rng.Perm(len(s.nodes))[:min(1+s.rng.IntN(2*len(s.nodes)), len(s.nodes))]...)
				open(s.rng.IntN(8))
				open(200 + step)
				s.wait(3 * time.Second)
				s.intact("in an outage", conns...)
				if !slices.ContainsFunc(s.nodes, func(n *simNode) bool { return n.connected }) && s.rng.IntN(2) == 0 {
					s.start(s.core.Memory(s.now))
				}
				s.connectAll()
				open(200 + step)
				s.intact("after an outage", conns...)
			case 5:
				s.intact("at rest", conns...)
			default:
				open(s.rng.IntN(8))
			}
			s.wait(time.Second)
			s.consistent()
		}
		s.intact("at the end", conns...)
		for _, c := range conns {
			if total++; s.diverted(c) {
				diverted++
			}
		}
	}
	if diverted < total/10 {
		t.Errorf("only %d of %d connections were diverted", diverted, total)
	}
}

// After a link fails, no packet loops, flows that did not use it keep their path, and with only
// hybrid routers every flow that can still get anywhere does. The same holds once OLSR has noticed.
func TestRepairOnRandomMeshes(t *testing.T) {
	repaired := 0
	for seed := range uint64(2 * seeds) {
		s := randomSim(t, seed)
		var conns []simConn
		s.start()
		for i := range 12 {
			conns = append(conns, s.open(s.rng.IntN(s.mesh.Size), i))
		}
		paths := map[simConn][2][]int{}
		for _, c := range conns {
			paths[c] = [2][]int{s.send(c).path, s.answer(c).path}
		}
		victim := paths[conns[0]][0]
		if len(victim) < 2 || !s.nodes[victim[len(victim)-2]].hybrid {
			continue
		}
		a, b := victim[len(victim)-2], victim[len(victim)-1]
		after := s.mesh
		after.Links = slices.DeleteFunc(slices.Clone(after.Links), func(l meshtest.Link) bool { return l.A == a && l.B == b || l.A == b && l.B == a })
		allHybrid := !slices.ContainsFunc(s.nodes, func(n *simNode) bool { return !n.hybrid })
		s.fail(a, b)
		for _, c := range conns {
			p := s.send(c)
			s.answer(c)
			untouched := !slices.Contains(paths[c][0], b) && !slices.Contains(paths[c][1], b)
			if route, _ := after.Routes(s.rng, c.gateway); allHybrid && route[c.from] >= 0 {
				s.intact("link down", c)
				repaired++
			}
			if allHybrid && untouched && !slices.Equal(p.path, paths[c][0]) {
				t.Fatalf("seed %d: %d-%d failed, and a flow went from %v to %v", seed, a, b, paths[c][0], p.path)
			}
		}
		s.converge(after)
		for _, c := range conns {
			if p := s.send(c); !p.arrived {
				t.Fatalf("seed %d: OLSR has noticed, but a flow goes %v", seed, p.path)
			}
			s.answer(c)
		}
		s.wait(2 * time.Second)
		s.consistent()
	}
	if repaired < seeds {
		t.Errorf("only %d flows were checked in hybrid meshes", repaired)
	}
}

// Without NAT, moves come to an end, and leave one source's flows as even as they can be.
func TestRebalancingSettles(t *testing.T) {
	for seed := range uint64(seeds) {
		m := meshtest.Random(rand.New(rand.NewPCG(seed, 0)))
		s := newSim(t, seed, m)
		s.cfg.NAT, s.cfg.MaxDetour = false, 1000
		from := slices.IndexFunc(s.internet, func(next int) bool { return next >= 0 })
		first := m
		first.Gateways = m.Gateways[:1]
		s.converge(first)
		s.start()
		var conns []simConn
		for i := range 12 {
			conns = append(conns, s.open(from, i))
		}
		s.converge(m)
		moves := s.core.counters.Moves
		s.wait(20 * time.Second)
		load := map[int]int{}
		for _, c := range conns {
			load[s.send(c).end()]++
		}
		share := 12 / len(m.Gateways)
		if load[m.Gateways[0]] != share || load[m.Gateways[1]] != share || int(moves) != 12-share || s.core.counters.Moves != moves {
			t.Fatalf("seed %d: load %v after %d moves, and %d more", seed, load, moves, s.core.counters.Moves-moves)
		}
		s.consistent()
	}
}

// Faults of every kind interrupt each other halfway. Once they are over, all flows work, and then all state goes.
func TestRecoveryFromAStorm(t *testing.T) {
	for seed := range uint64(seeds) {
		s := randomSim(t, seed)
		s.cfg.NAT, s.cfg.MaxFlows, s.cfg.Remember, s.stormy = seed%2 == 0, 30, time.Minute, true
		for _, n := range s.nodes {
			n.size = 2 + s.rng.IntN(40)
		}
		whole := s.start().mesh
		var conns []simConn
		for range 400 {
			n, l := s.rng.IntN(len(s.nodes)), whole.Links[s.rng.IntN(len(whole.Links))]
			switch node := s.nodes[n]; s.rng.IntN(16) {
			case 0:
				node.deaf = !node.deaf
			case 1:
				s.disconnect(n)
			case 2, 3:
				s.connect(n)
			case 4:
				s.report(l.A, l.B, s.cut[[2]int{l.A, l.B}])
			case 5:
				part := whole
				part.Links, part.Gateways = whole.Links[s.rng.IntN(3):], whole.Gateways[s.rng.IntN(2):]
				s.converge(part)
			case 6:
				s.core.SetTopology(s.now, meshtest.Mesh{Size: n}.Graph())
			case 7:
				s.wait(time.Duration(s.rng.IntN(8000)) * time.Millisecond)
			default:
				c := simConn{key: s.tcpKey(n, s.rng.IntN(3)), from: n}
				conns = append(conns, c)
				s.inject(n, c.key, s.rng.IntN(3) > 0, false)
				for range s.rng.IntN(6) {
					s.deliverOne()
				}
			}
		}
		clear(s.cut)
		for _, n := range s.nodes {
			n.deaf = false
		}
		s.connectAll()
		for _, n := range s.nodes {
			s.tell(n, 0, openflow.Neighbours{})
		}
		s.converge(whole)
		s.wait(2 * reviewEvery)
		s.stormy = false
		for _, c := range conns {
			if p := s.send(c); !p.arrived {
				t.Fatalf("seed %d: after the storm %v goes %v", seed, c.key, p.path)
			}
		}
		s.consistent()
		s.wait(3 * time.Minute)
		if s.consistent(); len(s.core.flows)+len(s.core.connections)+len(s.core.load)+len(s.core.retirees) > 0 {
			t.Fatalf("seed %d: %d flows are left", seed, len(s.core.flows))
		}
	}
}
