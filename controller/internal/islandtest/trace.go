package islandtest

import (
	"flag"
	"fmt"

	"o2o/ovs/openflow"
)

var traceFlag = flag.Bool("messages", false, "print the controller's log, and its messages about rules and packets")

func (s *Sim) print(router int, _ bool, in Message) {
	packet := func(frame []byte) string {
		h, _ := parse(frame)
		return fmt.Sprintf("%v flags %x ttl %d", h.Header, h.flags, h.ttl)
	}
	var text string
	switch m := in.Message.(type) {
	case openflow.PacketIn:
		text = "in " + packet(m.Data)
	case openflow.PacketOut:
		text = fmt.Sprint("out ", packet(m.Data), m.Actions)
	case openflow.FlowMod:
		text = fmt.Sprint("mod ", m.Command, m.Priority, " ", m.Match, m.Instructions, m.IdleTimeout, m.Cookie&openflow.CookieKeep != 0)
	case openflow.FlowRemoved:
		text = fmt.Sprint("removed ", m.Reason, " ", m.Match)
	case openflow.Neighbours, openflow.Exit, openflow.Error, openflow.Extras:
		text = fmt.Sprintf("%T %v", m, m)
	default:
		return
	}
	fmt.Println(s.Now.UTC().Format("04:05.0"), router, text)
}
