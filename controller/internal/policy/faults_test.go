package policy_test

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/policy"
	"o2o/olsr/info"
	of "o2o/ovs/openflow"
)

// announce tells the controller of a changed fork.
func (w *world) announce(change func(nodes []info.Node)) {
	graph := fork.Graph()
	change(graph.Nodes)
	w.Announce(graph)
	w.run(100 * time.Millisecond)
}

func TestWhoOwnsANetwork(t *testing.T) {
	for _, c := range []struct {
		by        int
		has, want string
	}{
		{2, "192.168.0.0/16", ""},
		{1, "192.168.1.128/25", ""},
		{2, "192.168.1.0/24", "but 10.0.0.3 announces 192.168.1.0/24"},
		{2, "192.168.1.255/32", "but 10.0.0.3 announces 192.168.1.255/32"},
		{3, "192.168.0.0/25", "but 10.0.0.4 announces 192.168.0.0/25"},
		{1, "192.168.1.1", ""},
		{3, "192.168.1.9", ""},
		{2, "192.168.1.9", "holds the router 192.168.1.9, which is no neighbour of 10.0.0.2"}, // its packets would come back to the ingress
	} {
		w := startFork(t, settings())
		w.announce(func(nodes []info.Node) {
			if n := &nodes[c.by]; strings.Contains(c.has, "/") {
				n.Networks = append(n.Networks, netip.MustParsePrefix(c.has))
			} else {
				n.Addrs = append(n.Addrs, netip.MustParseAddr(c.has))
			}
		})
		if err := w.service.Plan([]policy.Policy{along("p", 1, 0, 4, 1)}).Err("f"); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

// A router keeps an alias's rule through an emergency, in which the alias is given up.
func TestKeptRulesAreSwept(t *testing.T) {
	for _, away := range []int{1, 4} {
		w := startFork(t, settings())
		stays := along("stays", 2, 0, 1)
		w.set(along("gone", 1, 0, 4, 1), stays)
		w.await()
		w.Disconnect(away)
		w.set(stays)
		w.run(10 * time.Second)
		w.Connect(away)
		w.await()
		for range 100 { // a rule that has been replaced is not swept
			w.run(100 * time.Millisecond)
			w.wantState(api.PolicyActive, "")
		}
		if w.rules(1) != 3 || w.rules(4) != 1 {
			t.Errorf("after %d was away, the egress has %d rules and the core %d", away, w.rules(1), w.rules(4))
		}
	}
}

// Or the next controller would try for ever to remove a static route from it.
func TestAHybridRouterThatConnectsLastIsNotTakenForLegacy(t *testing.T) {
	var book policy.Book
	for seed := range uint64(2) { // a first start, and a restart
		w := newWorld(t, seed, fork, settings(), book, 2, 3)
		w.set(along("p", 1, 0, 2, 3, 1))
		w.run(time.Second)
		w.Connect(3)
		w.await()
		if book = w.disk; !slices.Equal(book.Aliases[0].Routers, []netip.Addr{meshtest.Addr(2)}) {
			w.Fatalf("the disk has %+v", book)
		}
	}
}

func TestFlowsDoNotEvictAnAlias(t *testing.T) {
	s := settings()
	s.Idle = time.Hour
	w := startFork(t, s)
	w.reconnect(1, func(r *islandtest.Router) { r.Size = 20 })
	w.set(along("p", 1, 0, 4, 1))
	w.await()
	w.run(20 * time.Minute)
	most := 0
	w.Between = func() {
		w.wantWay(1, 0, 4, 1)
		most = max(most, len(w.Routers[1].Table))
	}
	for i := range 40 {
		w.Send(1, islandtest.Header{Src: meshtest.Host(1), Dst: netip.AddrFrom4([4]byte{203, 0, 113, byte(i)}), Proto: 6})
		w.Settle()
	}
	if most != 20 {
		t.Errorf("the table has had only %d rules", most)
	}
}

func TestAnOverheardProbeForgesNoOther(t *testing.T) {
	const atSerial = 42
	var sent []byte
	var overheard of.PacketIn
	w := startFork(t, settings())
	w.Trace = func(_ int, _ bool, m islandtest.Message) {
		switch m := m.Message.(type) {
		case of.PacketOut:
			if len(m.Actions) > 0 && m.Actions[0].Type == of.ActionGroup {
				sent = m.Data
			}
		case of.PacketIn:
			overheard = m
		}
	}
	w.set(along("p", 1, 0, 2, 3, 1))
	w.await()
	forged := overheard
	clear(w.Routers[3].Routes)
	for range 25 {
		w.Wait(100 * time.Millisecond)
		forged.Data = slices.Clone(forged.Data)
		binary.BigEndian.PutUint32(forged.Data[atSerial:], binary.BigEndian.Uint32(sent[atSerial:]))
		w.Tell(1, 0, forged)
	}
	w.wantWay(1, 0, 1)
}

// The probes arrive, but they have strayed: the route that was pushed has been replaced by one that goes a longer way.
func TestProbesThatTakeAnotherWayProveNothing(t *testing.T) {
	w := newWorld(t, 1, fork.With(2, 4, 1).With(4, 3, 1), settings(), policy.Book{}, 2, 3, 4)
	w.set(along("p", 1, 0, 2, 3, 1))
	alias := w.await()[0].Alias
	w.Routers[2].Routes[alias], w.Routers[4].Routes[alias] = 4, 3
	w.wantWay(1, 0, 2, 4, 3, 1)
	w.Wait(2500 * time.Millisecond) // in which no command ends
	w.wantWay(1, 0, 1)
}

func TestAHostsPacketThatLooksLikeAProbeArrives(t *testing.T) {
	w, p := startFork(t, settings()), along("p", 1, 0, 4, 1)
	p.Destination, p.Protocol, p.Ports = netip.PrefixFrom(meshtest.Host(1), 32), 0, nil
	w.set(p)
	w.await()
	h := islandtest.Header{Src: meshtest.Host(0), Dst: meshtest.Host(1), Proto: 253}
	sent := w.Send(0, h)
	if w.Settle(); !slices.Equal(sent.Path(), []int{0, 4, 1}) || sent.Deliveries[0].Header != h {
		t.Errorf("got %+v", sent)
	}
}

// An alias comes back while a book without it is on its way to the disk. The world fails a push that is not saved.
func TestAnAliasThatReturnsIsSavedAgain(t *testing.T) {
	s := settings()
	s.Pool = netip.MustParsePrefix("198.18.0.0/24")
	w, p := startFork(t, s), along("p", 1, 0, 2, 3, 1)
	w.set(p)
	w.await()
	finish := func(i int) {
		errand := w.errands[i]
		w.errands = slices.Delete(w.errands, i, i+1)
		errand()
	}
	w.set()
	w.Wait(6 * time.Second)
	finish(0) // the removal of its routes
	w.Wait(time.Second)
	w.set(p)
	if w.Wait(time.Second); len(w.errands) != 1 {
		t.Errorf("%d errands run beside the save", len(w.errands)-1)
	}
	finish(0)
	w.await()
}

func TestOnlyWhatMattersChangesAPolicy(t *testing.T) {
	w := startFork(t, settings())
	w.set(along("p", 1, 0, 2, 3, 1), along("lost", 2, 0, 9, 1))
	w.run(10 * time.Second)
	w.wantState(api.PolicyActive, "")
	other := fork
	other.Links = append(slices.Clone(fork.Links), meshtest.Link{A: 2, B: 4, ETX: 1})
	other.Links[1].ETX = 2
	w.Trace = func(n int, _ bool, m islandtest.Message) {
		if mod, is := m.Message.(of.FlowMod); is && (&islandtest.Rule{FlowMod: mod}).OfPolicy() {
			t.Errorf("a cost or a link off the paths has changed a rule on %d: %v", n, mod.Match)
		}
	}
	w.Converge(other)
	w.run(time.Minute)
	w.Trace = nil
	w.SetLink(0, 2, false)
	w.wantState(api.PolicyWaiting, "the link from 10.0.0.1 to 10.0.0.3 is down")
	w.SetLink(0, 2, true)
	w.run(2 * time.Second)
	w.wantState(api.PolicyActive, "")
	other.Links = slices.Delete(other.Links, 2, 3)
	w.Converge(other)
	w.wantState(api.PolicyWaiting, "no link from 10.0.0.3 to 10.0.0.4")
}

func TestARefusedPolicyStartsOnceThereIsRoom(t *testing.T) {
	w := startFork(t, settings())
	w.reconnect(1, func(r *islandtest.Router) { r.Size = 4 })
	w.set(along("p", 1, 0, 4, 1))
	w.run(10 * time.Second)
	w.wantState(api.PolicyRefused, "the TCAM of 10.0.0.2 is full")
	w.reconnect(1, func(r *islandtest.Router) { r.Size = 2000 })
	w.run(7 * time.Second)
	w.wantState(api.PolicyActive, "")
}

func TestFailedRemovalsDoNotDelayAPolicyThatReturns(t *testing.T) {
	w, p := startFork(t, settings()), along("p", 1, 0, 2, 3, 1)
	w.set(p)
	w.await()
	w.fails = 1
	w.set()
	w.run(10 * time.Minute)
	clear(w.Routers[2].Routes)
	w.fails = 0
	w.set(p)
	w.run(5 * time.Second)
	w.wantState(api.PolicyActive, "")
}
