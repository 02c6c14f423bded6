package broker_test

import (
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/broker"
	"o2o/controller/internal/meshtest"
	"o2o/internal/ipproto"
	"o2o/request"
)

func upload() request.Spec {
	return request.Spec{Source: network("192.168.0.2"), Receivers: []request.Network{request.Host(server)}, Protocol: ipproto.TCP, Kind: request.Realtime}
}

// balanced returns a mesh with the gateways 1, which is OLSR's for router 0, and 3, which the pair of upload has been given.
func balanced(t *testing.T, m meshtest.Mesh, legacy ...int) *rig {
	m.Gateways = []int{1, 3}
	r := newRig(t, 1, m, legacy...)
	r.Skip(4 * time.Minute)
	// Other pairs are given gateways until these take turns, and it is the far one's.
	other, before, last := header(upload()), -1, -1
	for range 20 {
		if before == 3 && last == 1 {
			break
		}
		other.Dst = other.Dst.Next()
		f := r.Start(0, other, 1e4)
		r.Wait(time.Second)
		before, last = last, f.Gateway
	}
	r.leavesByTheFarGateway("at first")
	return r
}

func (r *rig) leavesByTheFarGateway(when string) {
	r.t.Helper()
	p := r.Send(0, header(upload()))
	if r.Settle(); len(p.Path()) == 0 || p.Path()[len(p.Path())-1] != 3 {
		r.Fatalf("%s, the pair went by %v: %+v", when, p.Crossed, r.List(operator))
	}
}

// restart has another controller start with a book, later on the clock.
func (r *rig) restart(m meshtest.Mesh, book broker.Book, later time.Duration) *rig {
	r.Now, r.saved = r.Now.Add(later), book
	r.Restart()
	r.addBroker()
	if len(m.Gateways) > 0 {
		r.Send(0, header(upload())) // as it has all the while, so no rule has idled out
	}
	r.Wait(0)
	r.Adopt(book)
	r.ConnectAll()
	return r
}

func TestPairKeepsItsGatewayWithNoSureFirstRouter(t *testing.T) {
	t.Run("its own is in emergency, and OLSR's way is all legacy", func(t *testing.T) {
		m := chains([]int{1, 0, 2, 3}, []int{2, 4, 1})
		r := balanced(t, m, 1)
		r.add(upload())
		r.Disconnect(0)
		for range 20 {
			r.leavesByTheFarGateway("in the emergency")
			r.Wait(3 * time.Second)
		}
	})
	t.Run("its own is legacy, and has two ways", func(t *testing.T) {
		r := balanced(t, chains([]int{0, 2, 1}, []int{0, 4, 1}, []int{2, 5, 3}, []int{4, 5}), 0, 1)
		id := r.add(upload())
		if r.leavesByTheFarGateway("with a request"); r.get(id).State != request.Active {
			t.Errorf("%+v", r.get(id))
		}
	})
}

func TestKeptRulesDoNotOutliveTheirRequest(t *testing.T) {
	m := chains([]int{1, 0, 2, 3})
	m.Gateways = []int{1, 3}
	for name, c := range map[string]struct {
		outage func(r *rig, id uint64) *rig
		rules  int
	}{
		"removed in an emergency": {func(r *rig, id uint64) *rig {
			r.Disconnect(0)
			r.remove(id)
			r.Wait(2 * time.Second)
			r.leavesByTheFarGateway("in the emergency")
			r.Connect(0)
			return r
		}, 0},
		"expired with no controller": {func(r *rig, _ uint64) *rig { return r.restart(m, r.saved, 201*time.Second) }, 0},
		"still wanted":               {func(r *rig, _ uint64) *rig { return r.restart(m, r.saved, 20*time.Second) }, 3},
	} {
		r := balanced(t, m)
		r = c.outage(r, r.add(with(upload(), func(s *request.Spec) { s.Duration = 200 })))
		for range 60 {
			r.leavesByTheFarGateway(name)
			if r.Wait(time.Second); r.rules() < c.rules {
				t.Fatalf("%s: only %d rules are left", name, r.rules())
			}
		}
		if r.rules() != c.rules {
			t.Errorf("%s: %d rules are left, want %d", name, r.rules(), c.rules)
		}
	}
}

// A controller with no battery for its clock starts in the past.
func TestRestartWithAClockThatIsBehind(t *testing.T) {
	r := newRig(t, 1, ring())
	r.add(with(udp(0, 1), func(s *request.Spec) { s.Duration = 10 }))
	begun := r.add(udp(0, 2))
	due := r.add(with(udp(0, 3), func(s *request.Spec) { s.After = 5 }))
	later := r.add(with(udp(0, 4), func(s *request.Spec) { s.After = 600 }))
	r.saved = r.Book()
	r.Wait(20 * time.Second)

	r = r.restart(ring(), r.saved, -time.Hour)
	r.Wait(3 * time.Second)
	r.goes("the one that had begun at once", begun, 0, 1, 2)
	r.goes("the one that had begun later", due, 0, 3)
	if list := r.List(operator); len(list) != 3 || !slices.ContainsFunc(list, func(x request.Request) bool { return x.ID == later && x.State == request.Scheduled }) {
		t.Errorf("there is %+v", list)
	}
	if _, err := r.try(operator, with(udp(0, 2), func(s *request.Spec) { s.Duration = 10 })); err == nil {
		t.Error("a second request for the same traffic is accepted")
	}
}
