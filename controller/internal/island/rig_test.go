package island_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
)

// The gateways of fork and ring.
const near, far = 2, 4

func twoGateways(lines ...[]int) meshtest.Mesh { return meshtest.Chains([]int{near, far}, lines...) }

// fork is 0 - 1 - near, with 1 - 3 - far.
func fork() meshtest.Mesh { return twoGateways([]int{0, 1, near}, []int{1, 3, far}) }

// ring is fork with a second, longer way to far: 1 - 5 - 6 - far.
func ring() meshtest.Mesh {
	return twoGateways([]int{0, 1, near}, []int{1, 3, far}, []int{1, 5, 6, far})
}

// spread returns a configuration that spreads pairs of addresses equally over the gateways.
func spread(m meshtest.Mesh) island.Config {
	cfg := islandtest.Config()
	cfg.Sticky, cfg.Weights = false, map[netip.Addr]float64{}
	for _, g := range m.Gateways {
		cfg.Weights[meshtest.Addr(g)] = 1
	}
	return cfg
}

func withoutNAT(cfg island.Config) island.Config {
	cfg.NAT, cfg.Sticky = false, false
	return cfg
}

type flow = islandtest.Flow

// A rig is a mesh whose clients open connections to the Internet.
type rig struct {
	*islandtest.Sim
	t       testing.TB
	servers int // used so far by openNew
	// datagrams has openNew use UDP. Behind NAT, only such a flow is moved off a gateway that may yet come back.
	datagrams bool
}

// plain returns a mesh in which no router has connected yet.
func plain(t testing.TB, seed uint64, cfg island.Config, m meshtest.Mesh) *rig {
	return &rig{Sim: islandtest.Plain(t, seed, cfg, m), t: t}
}

func (r *rig) start(legacy ...int) *rig {
	r.ConnectAll(legacy...)
	return r
}

// balanced returns a running mesh with the configuration of spread.
func balanced(t testing.TB, seed uint64, m meshtest.Mesh, legacy ...int) *rig {
	return plain(t, seed, spread(m), m).start(legacy...)
}

func https(src, dst netip.Addr) islandtest.Header {
	return islandtest.Header{Src: src, Dst: dst, Proto: islandtest.TCP, DstPort: 443}
}

func udp(src, dst netip.Addr, port uint16) islandtest.Header {
	return islandtest.Header{Src: src, Dst: dst, Proto: islandtest.UDP, DstPort: port}
}

// begin opens a flow, which must be answered as soon as its first packet has waited for any probes.
func (r *rig) begin(from int, h islandtest.Header) *flow {
	r.t.Helper()
	f := r.Open(from, h)
	if r.Settle(); !r.Await(300*time.Millisecond, f.Alive) {
		r.Fatalf("%v has no answer; its first packet crossed %v", f.Header, brief(f.Latest))
	}
	return f
}

func brief(p *islandtest.Packet) [][2]int {
	if p == nil {
		return nil
	}
	return p.Crossed[:min(len(p.Crossed), 12)]
}

// open opens a TCP connection from the LAN of a router to a server.
func (r *rig) open(from, to int) *flow {
	r.t.Helper()
	return r.begin(from, https(host(from, 0), server(to)))
}

func (r *rig) openUDP(from, to int) *flow {
	r.t.Helper()
	return r.begin(from, udp(host(from, 0), server(to), 443))
}

// openNew opens a connection to a server that has had none, and gives the controller time for its probes.
func (r *rig) openNew(from int) *flow {
	r.t.Helper()
	r.servers++
	h := https(host(from, 0), server(1000+r.servers))
	if r.datagrams {
		h = udp(h.Src, h.Dst, 53)
	}
	f := r.begin(from, h)
	r.Wait(200 * time.Millisecond)
	return f
}

func (r *rig) openMany(count int) (flows []*flow, onFar int) {
	r.t.Helper()
	for range count {
		flows = append(flows, r.openNew(0))
	}
	return flows, leaving(far, flows)
}

func leaving(gateway int, flows []*flow) (count int) {
	for _, f := range flows {
		if f.Gateway == gateway {
			count++
		}
	}
	return count
}

// through opens connections from router 0 until one gets the gateway.
func (r *rig) through(gateway int) *flow {
	r.t.Helper()
	for range 15 {
		if f := r.openNew(0); f.Gateway == gateway {
			return f
		}
	}
	r.Fatalf("no connection gets gateway %d: %+v", gateway, r.Island.Status().Gateways)
	return nil
}

// both opens a connection through each gateway.
func (r *rig) both() (onNear, onFar *flow) {
	r.t.Helper()
	return r.through(near), r.through(far)
}

// farIsNext opens connections until the far gateway is proven and has fewer than the near one.
func (r *rig) farIsNext() {
	r.t.Helper()
	r.both()
	r.through(near)
	for range 10 {
		if r.gateway(near).Flows > r.gateway(far).Flows {
			return
		}
		r.openNew(0)
	}
	r.Fatalf("the near gateway never has more flows: %+v", r.Island.Status().Gateways)
}

func (r *rig) gateway(n int) api.Gateway {
	r.t.Helper()
	gateways := r.Island.Status().Gateways
	i := slices.IndexFunc(gateways, func(g api.Gateway) bool { return g.ID == meshtest.Addr(n) })
	if i < 0 {
		r.Fatalf("%d is not among the gateways %+v", n, gateways)
	}
	return gateways[i]
}

func (r *rig) counters() api.Counters { return r.Island.Status().Counters }

func (r *rig) send(f *flow) *islandtest.Packet {
	f.Reply = nil
	defer r.Settle()
	return f.Send()
}

func (r *rig) goes(when string, f *flow, path ...int) {
	r.t.Helper()
	if p := r.send(f); !slices.Equal(p.Path(), path) {
		r.Fatalf("%s: the flow crosses %v, want the path %v", when, brief(p), path)
	}
}

// intact fails unless the flows work both ways, through the gateways that they began on.
func (r *rig) intact(when string, flows ...*flow) {
	r.t.Helper()
	for _, f := range flows {
		if p := r.send(f); p.End() != f.Gateway || f.Resets > 0 {
			r.Fatalf("%s: %v began on gateway %d, has had %d resets, and now crosses %v", when, f.Header, f.Gateway, f.Resets, brief(p))
		}
		if f.Reply.End() != f.From {
			r.Fatalf("%s: the replies to %v cross %v", when, f.Header, brief(f.Reply))
		}
	}
}

// keepUp lets time pass while the flows send each second, and must stay intact.
func (r *rig) keepUp(when string, d time.Duration, flows ...*flow) {
	r.t.Helper()
	for ; d > 0; d -= time.Second {
		r.Wait(time.Second)
		r.intact(when, flows...)
	}
}

// flowRules counts a router's rules that are not permanent.
func (r *rig) flowRules(n int) (count int) {
	for _, x := range r.Routers[n].Table {
		if x.IdleTimeout > 0 {
			count++
		}
	}
	return count
}

// consistent fails if a table has rules that the controller does not count.
func (r *rig) consistent() {
	r.t.Helper()
	for _, node := range r.Island.Nodes() {
		n := meshtest.Number(node.ID)
		if router := r.Routers[n]; router.Connected() && node.Rules < r.flowRules(n) {
			r.Fatalf("router %d has %d rules, %d of them for flows; the controller counts %d", n, len(router.Table), r.flowRules(n), node.Rules)
		}
	}
}

// empty fails if the controller or a router has anything left of a flow.
func (r *rig) empty() {
	r.t.Helper()
	expectNothingLeft(r.Sim)
	if s := r.Island.Status(); s.ActiveFlows+s.RememberedFlows > 0 || slices.ContainsFunc(s.Gateways, func(g api.Gateway) bool { return g.Flows != 0 }) {
		r.Fatalf("left over: %+v", s)
	}
}
