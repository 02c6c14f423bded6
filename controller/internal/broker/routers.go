package broker

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
	"o2o/request"
)

const (
	callsPerSecond, callBurst = 5, 20
	// shunFor is how long no rule is put on a router that has refused one or not answered.
	shunFor = 5 * time.Second
	maxMACs = 16
)

// router is what the broker knows of one.
type router struct {
	calls         *rate.Limiter
	refusesQueues bool
	shunnedUntil  time.Time
	macs          []uint64 // of its internal ports, each once
	asked         time.Time
}

func (b *Broker) router(addr netip.Addr) *router {
	if b.routers[addr] == nil {
		b.routers[addr] = &router{calls: rate.NewLimiter(callsPerSecond, callBurst)}
	}
	return b.routers[addr]
}

// forgetRouters drops those that have gone, once connecting again would gain them no calls.
func (b *Broker) forgetRouters() {
	v := b.engine.View()
	maps.DeleteFunc(b.routers, func(addr netip.Addr, r *router) bool {
		return b.engine.Extras(addr) == 0 && b.engine.Router(v.Node(addr)) != addr && r.calls.TokensAt(b.now()) >= callBurst
	})
}

// greet is for a router that has just connected.
func (b *Broker) greet(addr netip.Addr) {
	r := b.router(addr)
	*r = router{calls: r.calls}
	b.sendQueues(addr)
}

func (b *Broker) shunned(v *mesh.View) (nodes []mesh.Node) {
	for addr, r := range b.routers {
		if n := v.Node(addr); n != mesh.None && b.now().Before(r.shunnedUntil) {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// macs returns the addresses under which a router's kernel takes frames. It asks for them if it has not lately.
func (b *Broker) macs(addr netip.Addr) []uint64 {
	r := b.router(addr)
	if r.asked.IsZero() || r.macs == nil && b.now().Sub(r.asked) > shunFor {
		r.asked = b.now()
		b.engine.Send(addr, labels.XIDPorts, openflow.Multipart{Topic: openflow.TopicPortDesc})
	}
	return r.macs
}

func (b *Broker) takePorts(from netip.Addr, m openflow.Multipart) {
	ports, _ := m.Ports() // those that could be read
	var macs []uint64
	for _, p := range ports {
		mac := openflow.Field{Value: p.MAC}.Uint()
		if internal := p.Number%2 == 0 && p.Number <= 2*maxMACs; internal && !slices.Contains(macs, mac) && len(macs) < maxMACs {
			macs = append(macs, mac)
		}
	}
	slices.Sort(macs)
	if !slices.Equal(macs, b.router(from).macs) {
		b.router(from).macs = macs
		for _, j := range b.jobs {
			if j.multicast() {
				j.due = b.now()
			}
		}
	}
}

func (b *Broker) takeCall(from netip.Addr, xid uint32, data []byte) {
	if !b.router(from).calls.AllowN(b.now(), 1) {
		b.Reply(from, xid, request.Reply{Error: fmt.Sprintf("too many calls: a router may make %d a second", callsPerSecond)}.Encode())
	} else if c, err := request.ParseCall(data); err != nil {
		b.Reply(from, xid, request.Reply{Error: err.Error()}.Encode())
	} else {
		b.cfg.OnCall(from, xid, c)
	}
}

// Reply answers a router's call.
func (b *Broker) Reply(router netip.Addr, xid uint32, reply openflow.Call) {
	b.engine.Send(router, xid, reply)
}
