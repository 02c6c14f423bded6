package relay

import (
	"bytes"
	"errors"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// quoteLen is how much of a failed request an error repeats.
const quoteLen = 64

// handle acts on one message from the controller.
func (s *Session) handle(f of.Frame) {
	head := f[:min(len(f), quoteLen)]
	m, err := of.Decode(f)
	if err == nil {
		err = s.serve(f, head, m)
	} else {
		defer s.end(explain(err).Why)
	}
	if err != nil {
		fault := of.FaultBadLength // of a message that its translation made too long
		errors.As(err, &fault)
		s.refuse(f.XID(), of.Error{Fault: fault}, head, asRule(m))
	}
}

func asRule(m of.Message) *of.FlowMod {
	if rule, ok := m.(of.FlowMod); ok {
		return &rule
	}
	return nil
}

func (s *Session) serve(f of.Frame, head []byte, m of.Message) error {
	if t := f.Type(); t == of.TypeRoleReply || t == of.TypeGetAsyncReply || t == of.TypeGetConfigReply {
		return of.FaultBadType // these decode like their requests
	}
	if answer, local, err := s.local(f.XID(), m); local {
		if answer != nil {
			s.send(f.XID(), answer)
		}
		return err
	}
	switch m := m.(type) {
	case of.EchoReply:
		s.echoed(f.XID(), time.Now())
		return nil
	case of.FlowMod, of.GroupMod, of.MeterMod, of.PacketOut:
		if s.role == of.RoleSlave {
			return of.FaultIsSlave
		}
		if out, ok := m.(of.PacketOut); ok && !s.wrotePacket(out, time.Now()) {
			if s.has(of.ExtraLate) {
				return of.FaultBufferEmpty
			}
			return nil
		}
		s.state.Wrote = true
	}
	s.translator.pairs = s.relay.plan.Pairs
	messages, news, err := s.translator.toSwitch(m, time.Now())
	if err != nil {
		return err
	}
	if news {
		s.relay.wake()
	}
	if out, ok := m.(of.PacketOut); ok {
		s.holds.taken(out.Data)
	}
	req := request{from: s, theirXID: f.XID(), head: bytes.Clone(head), size: len(f), rule: asRule(m)}
	if req.rule != nil {
		s.wroteRule(*req.rule, time.Now())
	}
	if f.Type() == of.TypeMultipartRequest {
		req.asked = m
	}
	if req.barrier = f.Type() == of.TypeBarrierRequest; req.barrier {
		s.barriers++
	}
	return s.relay.forward(req, messages)
}

// wrotePacket takes a packet-out, and reports whether its frame is still to be sent.
func (s *Session) wrotePacket(out of.PacketOut, now time.Time) bool {
	if s.ignored.packetOut(out.Data) {
		s.wary = false
	}
	if floods(out.Actions, s.relay.plan.Pairs) {
		s.stopAsking(out.Data, now)
	}
	return !s.holds.alreadySent(out.Data, now)
}

// local answers what concerns this connection and not the switch. Passed on, it
// would change the relay's own connection.
func (s *Session) local(xid uint32, m of.Message) (answer of.Message, local bool, err error) {
	switch m := m.(type) {
	case of.Hello:
		return nil, true, nil
	case of.Error:
		s.answerCall(xid, m)
		return nil, true, nil
	case of.Call:
		s.answerCall(xid, m)
		return nil, s.has(of.ExtraCalls), nil
	case of.Queues:
		return nil, true, s.setQueues(m)
	case of.EchoRequest:
		return of.EchoReply(m), true, nil
	case of.Extras:
		return s.grant(m), true, nil
	case of.Role:
		answer, err = s.setRole(m)
		return answer, true, err
	case of.Async:
		return nil, true, s.setAsync(m)
	case of.SwitchConfig:
		if m.Flags != 0 { // it would hold for all traffic, the control channel's too
			return nil, true, of.FaultBadConfigFlags
		}
		s.missSendLen = m.MissSendLen
		return nil, true, nil
	case of.TableMod:
		if m.Table != 0 && m.Table != of.TableAll {
			err = of.FaultBadTableMod
		}
		return nil, true, err
	case of.Raw:
		if m.Type == of.TypeGetAsyncRequest {
			async := s.async
			async.Reply = true
			return async, true, nil
		}
		return of.SwitchConfig{Reply: true, MissSendLen: s.missSendLen}, m.Type == of.TypeGetConfigRequest, nil
	}
	return nil, false, nil
}

// setAsync takes all but the wish for packets with an invalid TTL: those are the kernel's, which answers them.
func (s *Session) setAsync(m of.Async) error {
	const invalidTTL = 1 << 2
	s.async = m
	s.async.PacketIn = [2]uint32{m.PacketIn[0] &^ invalidTTL, m.PacketIn[1] &^ invalidTTL}
	if s.async != m {
		return of.FaultDenied
	}
	return nil
}

func (s *Session) setRole(m of.Role) (of.Message, error) {
	generation := &s.relay.generation
	switch {
	case m.Role > of.RoleSlave:
		return nil, of.FaultBadRole
	case m.Role >= of.RoleMaster && *generation != nil && int64(m.Generation-**generation) < 0:
		return nil, of.FaultStaleRole
	case m.Role >= of.RoleMaster:
		*generation = &m.Generation
	}
	if m.Role == of.RoleSlave && s.role != of.RoleSlave {
		s.slaveSince, s.ignored = time.Now(), ignored{}
	}
	if m.Role != of.RoleNoChange {
		s.role = m.Role
	}
	reply := of.Role{Reply: true, Role: s.role, Generation: ^uint64(0)}
	if *generation != nil {
		reply.Generation = **generation
	}
	return reply, nil
}

// wants looks up a reason in one of the asynchronous masks.
func (s *Session) wants(masks [2]uint32, reason uint8) bool {
	if s.role == of.RoleSlave {
		return masks[1]>>reason&1 != 0
	}
	return masks[0]>>reason&1 != 0
}

// answer passes on the switch's reply to a request.
func (s *Session) answer(req request, m of.Message) {
	if req.audit != nil {
		s.audited(req.audit, m)
		return
	}
	if req.barrier {
		s.barriers--
	}
	switch m := m.(type) {
	case of.Error:
		s.refuse(req.theirXID, m, req.head, req.rule)
	case of.Features:
		m.DatapathID, m.Tables = uint64(of.NeighbourGroup(s.line.self)), 1
		s.send(req.theirXID, m)
		if !s.described {
			s.described = true
			s.probe()
		}
	case of.Multipart:
		parts, err := s.translator.toController(m, req.asked, s.relay.settings.TCAMSize)
		if err != nil {
			s.end("asked for statistics that the switch garbled: " + err.Error())
		}
		for _, part := range parts {
			if len(part.Body) > 0 || !part.More {
				s.send(req.theirXID, part)
			}
		}
	default:
		s.send(req.theirXID, m)
	}
}

// offer sends a packet-in to the controller, unless it is better forwarded by OLSR.
func (s *Session) offer(p of.PacketIn) bool {
	r, now := s.relay, time.Now()
	s.flooded.ask(p)
	if o2o.IsFloodedCopy(p) {
		s.stopAsking(p.Data, now)
	}
	if !s.wants(s.async.PacketIn, p.Reason) {
		return false
	}
	if s.has(of.ExtraSamples) && o2o.IsCopy(p) {
		s.sample(p, now)
		return true
	}
	if s.out.size() > maxHeldBytes || !s.holds.admit(len(p.Data), r.settings.PacketInRate, now) {
		r.counters.Limited++
		return false
	}
	r.counters.Sent++
	if !o2o.IsCopy(p) {
		// Held before it is sent: a send that ends the session releases it.
		s.holds.add(p, s.echo.sent+1, now.Add(r.settings.Hold))
		if !s.trusted() {
			s.ignored.add(p, s.echo.sent+1)
			if s.wary {
				s.release(s.holds.expire(now.Add(r.settings.Hold)))
			}
		}
		// A controller that is already later than hold gets no more time.
		if s.hurried || s.echo.timed > s.echo.answered && now.Sub(s.echo.timedAt) >= r.settings.Hold {
			s.expire(now.Add(r.settings.Hold))
		}
		s.arm()
		defer s.probe()
	}
	s.send(0, shownPacketIn(p))
	return true
}
