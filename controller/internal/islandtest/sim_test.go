package islandtest

import (
	"math"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

// fork is 0 - 1 - gateway 2, with 1 - 3 - gateway 4.
func fork() meshtest.Mesh { return meshtest.Chains([]int{2, 4}, []int{0, 1, 2}, []int{1, 3, 4}) }

func https(from, to int) Header {
	return Header{Src: meshtest.Host(from), Dst: Server(to), Proto: TCP, DstPort: 443}
}

// scripted connects a router to no controller, gives it these messages, and returns a way to read its own of one type.
func scripted[M openflow.Message](s *Sim, n int, messages ...openflow.Message) func() []M {
	r := s.Routers[n]
	r.channel, r.Mute = &channel{router: r}, true
	for _, m := range append([]openflow.Message{AllExtras}, messages...) {
		r.obey(Message{Message: m})
	}
	return func() (sent []M) {
		for _, m := range r.channel.up {
			if m, is := m.Message.(M); is {
				sent = append(sent, m)
			}
		}
		return sent
	}
}

func matchAll(actions ...openflow.Action) openflow.FlowMod {
	return openflow.FlowMod{Instructions: []openflow.Instruction{openflow.Apply(actions...)}}
}

func to(n int) openflow.Action { return openflow.Group(openflow.NeighbourGroup(meshtest.Addr(n))) }

var toController, normal = openflow.Output(openflow.PortController), openflow.Output(openflow.PortNormal)

func TestAnotherGatewayResetsAConnectionOnlyBehindNAT(t *testing.T) {
	for nat, resets := range map[bool]int{true: 1, false: 0} {
		cfg := Config()
		cfg.NAT = nat
		s := Plain(t, 0, cfg, fork())
		f := s.Open(0, https(0, 0))
		s.Converge(fork().With(1, 2, 5))
		if p := f.Send(); f.Gateway != 2 || p.End() != 4 || f.Resets != resets || (f.Public == Public(2)) != nat {
			t.Errorf("NAT %t: %+v", nat, f)
		}
	}
}

func TestDownloadsShareWhatConstantTrafficLeaves(t *testing.T) {
	s := Plain(t, 0, Config(), fork())
	s.Routers[2].Uplink.Capacity = 10e6
	s.SetCapacity(0, 1, 5e6)
	s.Start(1, Header{Src: meshtest.Host(1), Dst: meshtest.Host(0), Proto: UDP}, 3e6)
	narrow, wide := s.Open(0, https(0, 0)), s.Open(1, https(1, 0))
	narrow.Demand, wide.Demand = 1e9, 1e9
	s.Wait(100 * time.Second)
	for f, want := range map[*Flow]float64{narrow: 2e6, wide: 8e6} {
		if got := 8 * f.Received / 100; math.Abs(got/want-1) > 0.01 {
			t.Errorf("the download of router %d gets %.0f bit/s, want %.0f", f.From, got, want)
		}
	}
}

func TestSamplingStartsWithTheEighthPacket(t *testing.T) {
	s := Plain(t, 0, Config(), fork())
	samples := scripted[openflow.PacketIn](s, 1, matchAll(normal, toController))
	for i := 1; i < 20; i++ {
		if p := s.Send(0, Header{Src: meshtest.Host(0), Dst: meshtest.Host(3), Proto: UDP}); p.End() != 3 || len(samples()) != min(i/8, 1) {
			t.Fatalf("packet %d ends at %d, after %d samples", i, p.End(), len(samples()))
		}
	}
}

func TestAHeldPacketGoesByOLSRAndIsNotSentTwice(t *testing.T) {
	s := Plain(t, 0, Config(), fork())
	asked := scripted[openflow.PacketIn](s, 1, matchAll(toController))
	p := s.Send(0, Header{Src: meshtest.Host(0), Dst: Server(0), Proto: UDP, DstPort: Discard})
	if s.Wait(400 * time.Millisecond); p.End() >= 0 {
		t.Error("it was not held")
	}
	s.Wait(100 * time.Millisecond)
	s.Routers[1].packetOut(1, openflow.PacketOut{InPort: radioPort, Actions: []openflow.Action{to(3)}, Data: asked()[0].Data})
	if !slices.Equal(p.Path(), []int{0, 1, 2}) {
		t.Errorf("%+v", p)
	}
}

func TestAProbeExpiresAndIsQuoted(t *testing.T) {
	for name, tc := range map[string]struct {
		action  openflow.Action
		answers int
	}{"to a neighbour": {to(1), 1}, "as it is addressed": {normal, 0}, "to no neighbour": {to(4), 0}} {
		s := Plain(t, 0, Config(), fork())
		catch := matchAll(toController)
		catch.Match = openflow.Match{openflow.FieldEthType.Is(openflow.EthTypeIPv4), openflow.FieldIPProto.Is(1), openflow.FieldICMPType.Is(icmpExpired)}
		caught := scripted[openflow.PacketIn](s, 0, catch, openflow.PacketOut{
			InPort: internalPort, Actions: []openflow.Action{tc.action}, Data: ipv4.ProbeFrame(meshtest.Host(0), meshtest.Host(4), 2, nil),
		})()
		if len(caught) != tc.answers {
			t.Fatalf("%s: %d answers", name, len(caught))
		}
		for _, m := range caught {
			if h, _ := parse(m.Data); h.corrupt || h.Src != meshtest.Addr(3) || h.quoted().Proto != ipv4.ProbeProtocol {
				t.Errorf("%s: %+v", name, h)
			}
		}
	}
}

func TestNeighbours(t *testing.T) {
	s := Plain(t, 0, Config(), fork())
	s.Tunnel(1, 3)
	told := scripted[openflow.Neighbours](s, 1, matchAll(to(3)))
	s.Cut(1, 2)
	for _, up := range []bool{true, false} {
		s.Wait(400 * time.Millisecond)
		want := openflow.Neighbours{{Addr: meshtest.Addr(0), Port: 1, Up: true}, {Addr: meshtest.Addr(2), Port: 1, Up: up}, {Addr: meshtest.Addr(3)}}
		if got := told(); !slices.Equal(got[len(got)-1], want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}
