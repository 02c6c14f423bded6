package broker_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/broker"
	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/internal/ipproto"
	"o2o/request"
)

const port = 5004

var (
	operator   netip.Addr
	server     = netip.MustParseAddr("203.0.113.9")
	controller = netip.MustParseAddr("192.168.0.250")
)

// A rig is a broker in a simulated mesh.
type rig struct {
	*islandtest.Sim
	*broker.Broker
	t     *testing.T
	calls int
	saved broker.Book
}

func newRig(t *testing.T, seed uint64, m meshtest.Mesh, legacy ...int) *rig {
	r := &rig{Sim: islandtest.Plain(t, seed, config(m), m), t: t}
	r.addBroker()
	r.ConnectAll(legacy...)
	return r
}

// config has pairs spread equally over the gateways.
func config(m meshtest.Mesh) island.Config {
	cfg := islandtest.Config()
	cfg.Sticky, cfg.Weights = false, map[netip.Addr]float64{}
	for _, g := range m.Gateways {
		cfg.Weights[meshtest.Addr(g)] = 1
	}
	return cfg
}

func (r *rig) addBroker() {
	r.Broker = broker.New(broker.Config{
		MaxRequests: 8, MaxPerRouter: 3, Idle: 30 * time.Second,
		IsController: func(addr netip.Addr) bool { return addr == controller },
		OnCall:       func(netip.Addr, uint32, request.Call) { r.calls++ },
		OnStale:      func() { r.saved = r.Book() },
	}, r.Island, r.Log)
}

func chains(lines ...[]int) meshtest.Mesh { return meshtest.Chains(nil, lines...) }

// ring has a short way from 0 to 2, and a long one.
func ring() meshtest.Mesh { return chains([]int{0, 1, 2}, []int{0, 3, 4, 2}) }

func network(text string) request.Network {
	var n request.Network
	if err := n.UnmarshalText([]byte(text)); err != nil {
		panic(err)
	}
	return n
}

// udp asks for datagrams between hosts on the LANs of routers.
func udp(from int, to ...int) request.Spec {
	s := request.Spec{Source: request.Host(meshtest.Host(from)), Protocol: ipproto.UDP, DestinationPort: port}
	for _, n := range to {
		host := meshtest.Host(n)
		for slices.Contains(s.Receivers, request.Host(host)) || host == s.Source.Addr() {
			host = host.Next()
		}
		s.Receivers = append(s.Receivers, request.Host(host))
	}
	return s
}

func with(s request.Spec, change func(*request.Spec)) request.Spec {
	s.Receivers = slices.Clone(s.Receivers)
	change(&s)
	return s
}

func header(s request.Spec) islandtest.Header {
	return islandtest.Header{Src: s.Source.Addr(), Dst: s.Receivers[0].Addr(), Proto: uint8(s.Protocol), SrcPort: 999, DstPort: s.DestinationPort}
}

func (r *rig) try(by netip.Addr, s request.Spec) (uint64, error) {
	book, err := r.With(by, s)
	if err == nil {
		r.Adopt(book)
		r.Settle()
	}
	return book.LastID, err
}

func (r *rig) add(s request.Spec) uint64 {
	r.t.Helper()
	id, err := r.try(operator, s)
	if err != nil {
		r.Fatalf("%v", err)
	}
	return id
}

func (r *rig) remove(id uint64) {
	r.t.Helper()
	book, _, err := r.Without(operator, id)
	if err != nil {
		r.Fatalf("%v", err)
	}
	r.Adopt(book)
	r.Settle()
}

func (r *rig) get(id uint64) request.Request {
	r.t.Helper()
	got, _, ok := r.Show(id)
	if !ok {
		r.Fatalf("request %d is gone", id)
	}
	return got
}

// goes checks that a packet of a request takes a path, and that the request says so.
func (r *rig) goes(when string, id uint64, path ...int) {
	r.t.Helper()
	got := r.get(id)
	var said []int
	for _, addr := range got.Path {
		said = append(said, meshtest.Number(addr))
	}
	if took := r.Send(path[0], header(got.Spec)).Path(); got.State != request.Active || !slices.Equal(took, path) || !slices.Equal(said, path) {
		r.Fatalf("%s: request %d is %s (%s) with path %v, and a packet took %v; want %v", when, id, got.State, got.Why, said, took, path)
	}
}

// rules counts the rules of requests.
func (r *rig) rules() (count int) {
	for _, router := range r.Routers {
		for _, rule := range router.Table {
			if rule.OfRequest() {
				count++
			}
		}
	}
	return count
}
