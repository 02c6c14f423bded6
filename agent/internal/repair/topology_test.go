package repair

import (
	"encoding/binary"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"o2o/internal/olsr/wire"
)

func reaches(t *topology, dst netip.Prefix) bool {
	g := t.graph()
	return g.from(self).to(g.destination(dst)) < unreachable
}

func TestWhatTheListenerBelieves(t *testing.T) {
	far := host(addrOf(2))
	withdrawn := func(m *testMesh) wire.Message {
		return m.message(wire.TypeTC, 2, wire.TC{ANSN: 1, Borders: wire.Whole}.Marshal())
	}
	for name, c := range map[string]struct {
		then    func(*topology, *testMesh)
		reaches bool
	}{
		"as announced":          {func(*topology, *testMesh) {}, true},
		"one end has withdrawn": {func(t *topology, m *testMesh) { t.hear(m.packet(1, withdrawn(m)), start) }, false},
		"so says a stranger":    {func(t *topology, m *testMesh) { t.hear(m.packet(7, withdrawn(m)), start) }, true},
		"a late TC": {func(t *topology, m *testMesh) {
			late := m.tc(2)
			t.hear(m.packet(1, withdrawn(m), late), start)
		}, false},
		"another part of a split TC": {func(t *topology, m *testMesh) {
			t.hear(m.packet(1, m.message(wire.TypeTC, 2, wire.TC{Borders: 0x01ff, Neighbours: []wire.Neighbour{{Addr: addrOf(9), LQ: 255, NLQ: 255}}}.Marshal())), start)
		}, true},
		"its validity is over": {func(t *topology, _ *testMesh) {
			t.links[hopTo(1)].keepUntil = start.Add(time.Hour)
			t.expire(start.Add(6 * time.Minute))
		}, false},
	} {
		m := newTestMesh(3, [2]int{0, 1}, [2]int{1, 2})
		heard := m.tell(newTopology(start), 0, start)
		if c.then(heard, m); reaches(heard, far) != c.reaches {
			t.Errorf("%s: reachable %v", name, !c.reaches)
		}
	}
}

func TestTheSecurePluginIsRecognised(t *testing.T) {
	m, heard := ring(3), newTopology(start)
	d := m.packet(0, m.hello(0), m.message(typeSignature, 0, make([]byte, 24)))
	d.own = true
	if heard.hear(d, start); !heard.signed || m.tell(heard, 0, start).signed {
		t.Error("it does not follow our own packets")
	}
}

func TestCostsAreOlsrds(t *testing.T) {
	for n, want := range map[wire.Neighbour]cost{
		{LQ: 255, NLQ: 255}: 1024, {LQ: 255, NLQ: 51}: 5120, {LQ: 24, NLQ: 255}: unreachable, {}: unreachable,
		{Spare: [2]byte{255, 255}}: 102, {Spare: [2]byte{254, 254}}: 1024,
	} {
		if got := costOf(n); got != want {
			t.Errorf("%+v: %d, want %d", n, got, want)
		}
	}
}

func TestAFloodCannotExhaustMemory(t *testing.T) {
	heapSize := func() uint64 {
		var s runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&s)
		return s.HeapAlloc
	}
	m := ring(3)
	heard, before := m.tell(newTopology(start), 0, start), heapSize()
	for i := range 3 * maxRouters {
		var tc wire.TC
		for n := range 150 {
			tc.Neighbours = append(tc.Neighbours, wire.Neighbour{Addr: addrOf(i + n), LQ: 255, NLQ: 255})
		}
		heard.hear(m.packet(1, m.message(wire.TypeTC, 3+i, tc.Marshal())), start)
	}
	if grown := int64(heapSize() - before); heard.facts != maxFacts || len(heard.routers) != maxRouters || grown > 3<<20 || !heard.full.After(start) {
		t.Errorf("%d facts of %d routers in %d bytes", heard.facts, len(heard.routers), grown)
	}
	if heard.expire(start.Add(time.Hour)); heard.facts+len(heard.routers)+len(heard.links) > 0 {
		t.Errorf("%d facts of %d routers are left", heard.facts, len(heard.routers))
	}
}

func TestOurOwnHelloIsNotBelieved(t *testing.T) {
	packet := helloFrame(macOf(1), addrOf(1), 7, ring(3).hello(1))[14:]
	if _, _, ok := parseDatagram(packet); ok {
		t.Error("the listener would take it for a sign of life")
	}
	packet[8] = 64
	if from, payload, ok := parseDatagram(packet); !ok || from != addrOf(1) || binary.BigEndian.Uint16(payload[2:]) != 7 {
		t.Errorf("with another TTL: %s, %x, %v", from, payload, ok)
	}
}

func stationEvent(command byte) []byte {
	mac := macOf(1)
	return slices.Concat(make([]byte, unix.NLMSG_HDRLEN), []byte{command, 1, 0, 0},
		nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(9)).Serialize(), nl.NewRtAttr(unix.NL80211_ATTR_MAC, mac[:]).Serialize())
}

func TestOnlyAStationThatLeftCounts(t *testing.T) {
	if device, mac, ok := parseStationGone(stationEvent(unix.NL80211_CMD_DEL_STATION)); !ok || device != 9 || mac != macOf(1) {
		t.Errorf("%d, %s, %v", device, mac, ok)
	}
	if _, _, ok := parseStationGone(stationEvent(unix.NL80211_CMD_NEW_STATION)); ok {
		t.Error("a new station counts")
	}
}

// FuzzListener hands the bytes to each reader of what neighbours send, and then uses what was learnt.
func FuzzListener(f *testing.F) {
	m := ring(5)
	f.Add(m.packet(1, m.hello(1), m.tc(2), m.message(wire.TypeMID, 2, wire.MID{addrOf(9)}.Marshal()),
		m.message(wire.TypeHNA, 3, wire.HNA{wire.NetworkOf(everywhere)}.Marshal())).payload, false)
	f.Add(m.packet(0, m.hello(0)).payload, true)
	f.Add(ask{fault{addrOf(1), addrOf(2)}, 3}.packet(opAsk, macOf(1), addrOf(1)).frame(macOf(0)), false)
	f.Add(stationEvent(unix.NL80211_CMD_DEL_STATION), false)
	f.Fuzz(func(t *testing.T, data []byte, own bool) {
		parseDatagram(data)
		parseStationGone(data)
		b := newBench(ring(5), 2)
		heard := b.machine.topology
		heard.hear(datagram{hopTo(1), own, data}, b.now)
		b.machine.hearARP(1, data, b.now)
		b.fade(2100 * time.Millisecond)
		facts := 0
		for _, r := range heard.routers {
			facts += len(r.facts)
		}
		if facts != heard.facts || len(heard.links) > maxLinks {
			t.Errorf("%d facts, counted as %d; %d links", facts, heard.facts, len(heard.links))
		}
	})
}
