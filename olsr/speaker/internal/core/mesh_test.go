package core

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/internal/olsr/wire"
)

var (
	line   = [][2]int{{0, 1}, {1, 2}, {2, 3}, {3, 4}, {4, 5}}
	square = [][2]int{{0, 1}, {0, 2}, {1, 3}, {2, 3}}
)

func TestRandomMeshesFollowDijkstra(t *testing.T) {
	for seed := range uint64(20) {
		m := randomMesh(t, seed, fast, 4+int(seed), 0)
		m.run(3 * time.Second)
		m.wantShortestPaths(fmt.Sprint("start, seed ", seed))

		whole := slices.Clone(m.beams)
		for range 4 {
			b := whole[m.rng.IntN(len(whole))]
			m.cut(b.from.node, b.to.node)
		}
		m.run(fast.HelloValidity + 2*time.Second)
		m.wantShortestPaths(fmt.Sprint("cut, seed ", seed))

		m.beams = whole
		m.run(3 * time.Second)
		m.wantShortestPaths(fmt.Sprint("healed, seed ", seed))
	}
}

// Measurements keep moving under loss, so the routes must match the routers'
// own link costs at some moment, not at all.
func TestLossyMeshesFollowDijkstra(t *testing.T) {
	cfg := fast
	cfg.HelloValidity = 10 * time.Second
	for seed := range uint64(6) {
		m := randomMesh(t, seed, cfg, 10, 0.4)
		measured := func(b beam) Cost { return m.routers[b.from.node].findLink(b.from.iface(), b.to.iface().Addr).cost() }
		m.run(40 * time.Second)
		wrong := m.wrongRoute(measured)
		for i := 0; i < 60 && wrong != ""; i++ {
			m.run(time.Second)
			wrong = m.wrongRoute(measured)
		}
		if wrong != "" {
			t.Errorf("seed %d: %s", seed, wrong)
		}
		for _, b := range m.beams {
			if want := 1 / (1 - b.loss) / (1 - b.loss); math.Abs(measured(b).ETX()/want-1) > 0.35 {
				t.Errorf("seed %d: ETX %.2f at %.0f%% loss, want about %.2f", seed, measured(b).ETX(), 100*b.loss, want)
			}
		}
	}
}

func TestSixNodesConvergeInTwoSeconds(t *testing.T) {
	for seed := range uint64(100) {
		m := simpleMesh(t, seed, fast, line...)
		m.run(2 * time.Second)
		m.wantShortestPaths(fmt.Sprint("seed ", seed))
	}
}

func TestTiesGoToTheLowestAddressAndStay(t *testing.T) {
	for seed := range uint64(10) {
		m := simpleMesh(t, seed, fast, square...)
		m.boot(1, 1, fast, defaultRoute)
		m.boot(2, 1, fast, defaultRoute)
		for _, r := range m.routers { // all three counters wrap during the run
			r.messageSeq, r.ansn, r.packetSeq["mesh0"] = math.MaxUint16-30, math.MaxUint16, math.MaxUint16-50
		}
		m.run(2 * time.Second)
		for i := range 100 {
			if i == 5 {
				m.routers[1].packetSeq["mesh0"]++ // one lost packet
			}
			m.run(100 * time.Millisecond)
			m.wantVia(0, 3, 1)
			m.wantVia(3, 0, 1)
			if r, _ := routeTo(m.routers[3], defaultRoute); r.Gateway != mainOf(1) {
				t.Fatalf("seed %d: default route via %s", seed, r.Gateway)
			}
			m.wantShortestPaths("steady state")
		}
	}
}

func TestTwoGoodHopsBeatOneBad(t *testing.T) {
	m := simpleMesh(t, 1, fast, line[:2]...)
	m.join(radio{0, 0}, radio{2, 0}, 0.45)
	m.run(30 * time.Second)
	m.wantVia(0, 2, 1)
	m.wantVia(2, 0, 1)
}

func TestOneWayLinkCarriesNoRoute(t *testing.T) {
	m := simpleMesh(t, 1, fast, square...)
	m.run(2 * time.Second)
	m.mute(0, 1)
	m.run(fast.HelloValidity + time.Second)
	m.wantVia(0, 1, 2)
	m.wantVia(1, 0, 3)
}

func TestOnlyMPRsForwardAndOnlyOnce(t *testing.T) {
	// Node 0 hears everyone, so it is the only relay that anybody needs.
	m := simpleMesh(t, 1, fast, [][2]int{{0, 1}, {0, 2}, {0, 3}, {0, 4}, {0, 5}, {1, 2}, {2, 3}, {4, 5}}...)
	m.run(2 * time.Second)
	forwarded := map[string]bool{}
	m.sent = func(from int, p wire.Packet) {
		for _, msg := range p.Messages {
			if msg.Originator == mainOf(from) {
				continue
			}
			key := fmt.Sprint(msg.Originator, msg.Seq)
			if from != 0 || forwarded[key] || msg.Type == wire.TypeHello || msg.TTL != 254 || msg.Hops != 1 {
				t.Fatalf("node %d forwarded %+v", from, msg)
			}
			forwarded[key] = true
		}
	}
	m.run(5 * time.Second)
	if len(forwarded) < 5*10 {
		t.Errorf("%d TCs were forwarded, want all of 5 nodes for 10 intervals", len(forwarded))
	}
}

func TestRestartAndLeave(t *testing.T) {
	for seed := range uint64(20) {
		m := simpleMesh(t, seed, fast, line...)
		m.run(2 * time.Second)
		m.boot(3, 1, fast, defaultRoute)
		m.join(radio{3, 0}, radio{5, 0}, 0)
		m.run(2 * time.Second)
		m.wantShortestPaths(fmt.Sprint("restart, seed ", seed))

		m.deliver(3, m.routers[3].Leave())
		m.boot(3, 0, fast)
		m.beams = slices.DeleteFunc(m.beams, func(b beam) bool { return b.from.node == 3 || b.to.node == 3 })
		m.run(fast.HelloValidity / 4)
		m.wantShortestPaths(fmt.Sprint("leave, seed ", seed))
		if left := m.routers[0].View(m.now).Networks; len(left) > 0 {
			t.Errorf("seed %d: %v outlived its gateway", seed, left)
		}
	}
}

func TestPrimaryInterfaceArrivesLate(t *testing.T) {
	m := simpleMesh(t, 1, fast, line[:1]...)
	late := m.boot(2, 0, fast, defaultRoute)
	first, second := radio{2, 0}.iface(), radio{2, 1}.iface()
	m.join(radio{1, 0}, radio{2, 1}, 0)
	for _, step := range []struct {
		interfaces []Interface
		main       netip.Addr
	}{
		{[]Interface{second}, second.Addr},
		{[]Interface{first, second}, first.Addr},
		{[]Interface{second}, first.Addr},
	} {
		late.SetInterfaces(m.now, step.interfaces)
		m.run(2 * time.Second)
		networks := m.routers[0].View(m.now).Networks
		if _, ok := routeTo(m.routers[0], host(second.Addr)); !ok || len(networks) != 1 || networks[0].Gateway != step.main {
			t.Errorf("with %v: reachable %t, networks %v; want one from %s", step.interfaces, ok, networks, step.main)
		}
	}
}

func TestManyNetworksAreSplitAndAllExpires(t *testing.T) {
	cfg := fast
	cfg.TCValidity = 5 * time.Second
	m := simpleMesh(t, 1, cfg, line[:2]...)
	var hna []netip.Prefix
	for i := range 600 {
		hna = append(hna, host(netip.AddrFrom4([4]byte{172, 16, byte(i >> 8), byte(i)})))
	}
	m.boot(2, 2, cfg, hna...)
	m.run(2 * time.Second)
	m.wantShortestPaths("600 networks")
	m.beams = nil
	m.run(duplicateHold + time.Second)
	if r := m.routers[0]; len(r.links)+len(r.origins)+len(r.Routes()) > 0 {
		t.Errorf("left over: %+v", r.View(m.now))
	}
}
