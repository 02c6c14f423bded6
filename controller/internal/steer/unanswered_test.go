package steer

import (
	"testing"
	"time"
)

func TestMovedFlowKeepsOnlyAGatewayThatAnswers(t *testing.T) {
	for _, tc := range []struct {
		name            string
		moved, answered bool
		want            int
	}{
		{name: "moved and answered once", moved: true, answered: true, want: far},
		{name: "moved and never answered", moved: true, want: near},
		{name: "one-way from its start", want: far},
	} {
		for seed := range uint64(20) {
			s := newSim(t, seed, fork()).start()
			c, diverted := s.both()
			keepSending := func(when string, want int) {
				t.Helper()
				for range 4 {
					s.wait(answerWithin)
					s.send(c)
				}
				if got := s.send(c).end(); got != want {
					t.Fatalf("%s, seed %d: %s, the flow leaves by %d, want %d", tc.name, seed, when, got, want)
				}
			}
			if tc.moved {
				s.fail(1, near)
			} else {
				c = diverted
			}
			keepSending("with no way to near", far)
			if c.gateway = far; tc.answered {
				s.answer(c)
			}
			s.report(1, near, true)
			keepSending("once OLSR has a way to near", tc.want)
			s.consistent()
		}
	}
}

// A repair or a pause must not make the controller forget the one reply, and break a quiet connection.
func TestAnAnswerOutlastsARepair(t *testing.T) {
	s := newSim(t, 0, ring()).start()
	c, _ := s.both()
	s.fail(1, near)
	c.gateway = far
	s.intact("moved", c)
	s.fail(3, far)
	s.report(1, near, true)
	s.wait(3 * answerWithin)
	s.intact("repaired", c)
	s.wait(time.Minute)
	s.intact("after a pause", c)
}
