package controller

import (
	"slices"
	"testing"
	"time"

	"o2o/ovs/openflow"
)

func TestARouterIsProbedWhenItIsInUse(t *testing.T) {
	type messages = map[int]openflow.Message // by second
	echo, reply, report, poll := openflow.EchoRequest{}, openflow.EchoReply{}, openflow.Report{}, openflow.FlowStatsRequest{}
	for name, c := range map[string]struct {
		heard, sent messages
		probes      []int
		dead        int
	}{
		"idle, and then gone":        {messages{20: report, 30: echo, 40: report}, messages{30: reply}, []int{66, 70}, 74},
		"a poll goes unanswered":     {nil, messages{5: poll, 7: poll}, []int{9, 13}, 17},
		"a poll is answered":         {messages{6: openflow.Multipart{}}, messages{5: poll}, []int{32, 36}, 40},
		"gone under traffic":         {messages{10: echo, 11: echo}, messages{10: reply, 11: reply}, []int{15, 19}, 23},
		"its traffic ends":           {messages{10: echo, 11: echo, 16: reply}, nil, []int{15, 42, 46}, 50},
		"an agent without reporting": {messages{27: reply}, nil, []int{26, 53, 57}, 61},
	} {
		var l liveness
		start := time.Unix(1000, 0)
		l.heard(nil, start)
		var probes []int
		second := 0
		for ; second < 100; second++ {
			now := start.Add(time.Duration(second) * time.Second)
			if m := c.heard[second]; m != nil {
				l.heard(m, now)
			}
			if m := c.sent[second]; m != nil {
				l.sent(m, now)
			}
			if l.dead(now) {
				break
			}
			if l.probe(now) {
				probes = append(probes, second)
				l.sent(echo, now)
			}
		}
		if !slices.Equal(probes, c.probes) || second != c.dead {
			t.Errorf("%s: probed at %v and given up at %d, want %v and %d", name, probes, second, c.probes, c.dead)
		}
	}
}
