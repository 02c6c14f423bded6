package bench

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"net"
	"sync/atomic"

	"o2o/ovs/openflow"
)

// A standIn is the controller's side of a switch, with no table and no packets behind it: 250 of
// Open vSwitch would measure the machine. It opens a new flow whenever its last one has been released,
// and plays the server's answer if the controller has asked to see that.
type standIn struct {
	conn     net.Conn
	number   int
	released int
	steered  int // of those; a flow that is left to OLSR does not count
	done     func()
	routerView

	// The cookies of the rules that hand over new flows, and the latest one's answer.
	asking   atomic.Uint64
	watching uint64
}

// Where a frame has its addresses and its TCP flags.
const atSource, atDestination, atFlags = 26, 30, 47

func (s *standIn) syn(flow int) openflow.PacketIn {
	const internalPort = 2
	frame := make([]byte, 74)
	frame[12], frame[14], frame[23], frame[atFlags] = 0x08, 0x45, 6, 0x02
	frame[17] = 60 // the packet's length
	copy(frame[atSource:], cityHost(s.number).AsSlice())
	binary.BigEndian.PutUint32(frame[atDestination:], 198<<24|18<<16|uint32(flow))
	return openflow.PacketIn{Cookie: s.asking.Load(), Match: openflow.Match{openflow.FieldInPort.Is(internalPort)}, Data: frame}
}

func (s *standIn) synAck(flow int) openflow.PacketIn {
	syn := s.syn(flow).Data
	frame := bytes.Clone(syn)
	copy(frame[atSource:], syn[atDestination:][:4])
	copy(frame[atDestination:], syn[atSource:][:4])
	frame[atFlags] = 0x12
	return openflow.PacketIn{Cookie: s.watching, Match: openflow.Match{openflow.FieldInPort.Is(radioPort)}, Data: frame}
}

func (s *standIn) run() error {
	in, out := bufio.NewReader(s.conn), bufio.NewWriter(s.conn)
	for {
		if in.Buffered() == 0 {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		frame, err := openflow.ReadFrame(in)
		if err != nil {
			return err
		}
		m, err := openflow.Decode(frame)
		if err != nil {
			return err
		}
		for _, answer := range s.answer(m) {
			if err := openflow.Write(out, frame.XID(), answer); err != nil {
				return err
			}
		}
	}
}

func (s *standIn) answer(m openflow.Message) []openflow.Message {
	switch m := m.(type) {
	case openflow.Hello, openflow.Extras:
		return []openflow.Message{m}
	case openflow.EchoRequest:
		return []openflow.Message{openflow.EchoReply(m)}
	case openflow.Multipart:
		return []openflow.Message{openflow.With(m, []openflow.TableFeatures{{MaxRules: standInTable}})[0]}
	case openflow.FlowStatsRequest:
		return []openflow.Message{openflow.Multipart{Reply: true, Topic: openflow.TopicFlow}}
	case openflow.Raw:
		if m.Type == openflow.TypeFeaturesRequest {
			return []openflow.Message{openflow.Features{DatapathID: uint64(openflow.NeighbourGroup(cityAddr(s.number)))}}
		}
		return []openflow.Message{openflow.Raw{Type: openflow.TypeBarrierReply}}
	case openflow.FlowMod:
		return s.noteRule(m)
	case openflow.PacketOut:
		return s.noteRelease(m)
	}
	return nil
}

func (s *standIn) noteRule(m openflow.FlowMod) []openflow.Message {
	const askPriority = 1
	dst, _ := m.Match.Get(openflow.FieldIPv4Dst)
	_, hasPort := m.Match.Get(openflow.FieldTCPSrc)
	switch {
	case m.Command != openflow.FlowAdd:
	case m.Priority == askPriority:
		s.asking.Store(m.Cookie)
		return []openflow.Message{s.neighbours, s.exit}
	case hasPort && bytes.Equal(dst.Value, cityHost(s.number).AsSlice()):
		s.watching = m.Cookie
	}
	return nil
}

func (s *standIn) noteRelease(m openflow.PacketOut) (next []openflow.Message) {
	if len(m.Actions) == 0 || !bytes.Equal(m.Data, s.syn(s.released).Data) {
		return nil
	}
	if m.Actions[0].Type == openflow.ActionGroup {
		s.steered++
	}
	if s.watching != 0 {
		next, s.watching = append(next, s.synAck(s.released)), 0
	}
	if s.released++; s.released < flowsPerSwitch {
		return append(next, s.syn(s.released))
	}
	s.done()
	return next
}
