package relay

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	of "o2o/ovs/openflow"
)

// Whatever the controller's pace, each packet that it sends on leaves exactly once.
func TestEachHeldPacketLeavesOnce(t *testing.T) {
	for seed := range uint64(200) {
		rng, now := rand.New(rand.NewPCG(seed, 0)), time.Unix(1000, 0)
		var h holds
		left, sent, handled := map[string]int{}, uint32(0), uint32(0)
		frame := func(n uint32) []byte { return fmt.Append(nil, n) }
		for sent < 50 || handled < sent {
			now = now.Add(time.Duration(rng.IntN(300)) * time.Millisecond)
			for _, p := range h.expire(now) {
				left[string(p.packet.Data)]++
			}
			if rng.IntN(2) == 0 && sent < 50 {
				sent++
				h.add(of.PacketIn{Data: frame(sent)}, sent, now.Add(500*time.Millisecond))
			} else if handled < sent {
				handled++
				echoFirst := rng.IntN(2) == 0
				if echoFirst {
					h.settle(handled, now)
				}
				if !h.alreadySent(frame(handled), now) {
					h.taken(frame(handled))
					left[string(frame(handled))]++
				}
				h.settle(handled, now)
			}
		}
		for n := range sent {
			if left[string(frame(n+1))] != 1 || h.bytes != 0 || len(h.held) != 0 {
				t.Fatalf("seed %d: packet %d left %d times; %d bytes still held", seed, n+1, left[string(frame(n+1))], h.bytes)
			}
		}
	}
}

func TestAdmission(t *testing.T) {
	var h holds
	now, admitted := time.Unix(1000, 0), 0
	for range 10_000 { // ten seconds
		if now = now.Add(time.Millisecond); h.admit(100, 50, now) {
			admitted++
		}
	}
	if admitted < 545 || admitted > 550 {
		t.Errorf("%d admitted, want a burst of 50 and then 50 a second", admitted)
	}
	if h.add(of.PacketIn{Data: make([]byte, maxHeldBytes-99)}, 1, now); h.admit(100, 50, now.Add(time.Hour)) {
		t.Error("a packet past the volume was admitted")
	}
}

func TestAnOverdueControllerGetsNoMoreTime(t *testing.T) {
	r := &Relay{late: func() {}, toSwitch: &queue{}, settings: Settings{Hold: time.Hour, PacketInRate: 10}}
	s := &Session{relay: r, out: &queue{}, async: of.Async{PacketIn: [2]uint32{1}}}
	offer := func(wantHeld int) {
		t.Helper()
		if !s.offer(of.PacketIn{Data: []byte{1}}) || len(s.holds.held) != wantHeld {
			t.Fatalf("%d packets are held, want %d", len(s.holds.held), wantHeld)
		}
	}
	offer(1)
	offer(2)
	s.echo.timedAt = s.echo.timedAt.Add(-time.Hour)
	if offer(0); len(decodeAll(t, r.toSwitch.waiting)) != 3 {
		t.Error("the three packets did not go by OLSR")
	}
	s.echoed(s.echo.sent, time.Now())
	offer(1)

	// A neighbour's word counts only while the controller is quiet.
	r.session, s.state.Established, s.state.Heard = s, true, time.Now()
	r.Hurry()
	offer(2)
	s.state.Heard = s.state.Heard.Add(-time.Hour)
	r.Hurry()
	offer(0)
	echo, _ := of.Append(nil, s.echo.sent, of.EchoReply{})
	s.take(echo)
	offer(1)
}
