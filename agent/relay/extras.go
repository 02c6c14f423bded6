package relay

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	of "o2o/ovs/openflow"
)

const offeredExtras = of.ExtraKeep | of.ExtraNeighbours | of.ExtraLate | of.ExtraReports | of.ExtraSamples | of.ExtraQueues | of.ExtraCalls | of.ExtraMasks | of.ExtraExit

// callXIDs keeps the transaction ids of calls apart from those of echoes.
const callXIDs = 1 << 31

// Why a Call has no answer.
var (
	ErrNoController = errors.New("there is no controller")
	ErrNoCalls      = errors.New("the controller takes no requests")
)

// extras is the state of what the controller has asked for.
type extras struct {
	reported of.Neighbours // nil: not since it asked
	exit     *of.Exit      // the last one told; nil: none since it asked
	sampler  sampler
	queues   of.Queues
	reports  *Reports
	calls    map[uint32]chan of.Message // those that wait for their answer, by transaction id
	lastCall uint32
}

func (s *Session) has(extra of.Extras) bool { return s.state.Extras&extra != 0 }

func (s *Session) grant(asked of.Extras) of.Extras {
	s.state.Extras, s.reported, s.exit, s.reports = asked&offeredExtras, nil, nil, nil
	if s.has(of.ExtraReports) {
		s.reports = &Reports{s}
	}
	if !s.has(of.ExtraQueues) {
		s.queues = nil
	}
	s.relay.wake()
	return s.state.Extras
}

// Report tells the controller's groups of the neighbours, and the controller too if it asked and they have changed.
func (s *Session) Report(neighbours of.Neighbours) {
	defer s.lock()()
	for _, m := range s.translator.followNeighbours(neighbours) {
		_ = s.relay.toSwitch.put(0, m) // it is short
	}
	if s.has(of.ExtraNeighbours) && (s.reported == nil || !slices.Equal(s.reported, neighbours)) {
		s.reported = append(of.Neighbours{}, neighbours...)
		s.send(0, s.reported)
	}
}

// ReportExit tells the controller of the way to the Internet, if it asked and that has changed.
func (s *Session) ReportExit(exit of.Exit) {
	defer s.lock()()
	if s.has(of.ExtraExit) && !reflect.DeepEqual(s.exit, &exit) {
		s.exit = &exit
		s.send(0, exit)
	}
}

// Reports is one request of a controller's for reports.
type Reports struct{ session *Session }

// Reports returns the controller's latest request for reports, or nil.
func (s *Session) Reports() *Reports {
	defer s.lock()()
	return s.reports
}

// Tell sends a report, if the request still stands.
func (r *Reports) Tell(report of.Report) {
	defer r.session.lock()()
	if r.session.reports == r {
		r.session.send(0, report)
	}
}

// Queues returns the queues that the controller wants.
func (s *Session) Queues() of.Queues {
	defer s.lock()()
	return s.queues
}

func (s *Session) setQueues(queues of.Queues) error {
	switch {
	case !s.has(of.ExtraQueues):
		return of.FaultBadExpType
	case s.role == of.RoleSlave:
		return of.FaultIsSlave
	}
	if err := queues.Check(); err != nil {
		return err
	}
	s.queues = queues
	s.relay.wake()
	return nil
}

// Call passes a document to the controller, and waits for its answer until ctx ends.
// The caller bounds the size and the number of calls.
func (r *Relay) Call(ctx context.Context, body []byte) ([]byte, error) {
	answer := make(chan of.Message, 1)
	s, xid, err := r.startCall(body, answer)
	if err != nil {
		return nil, err
	}
	select {
	case m := <-answer:
		switch m := m.(type) {
		case of.Call:
			return m, nil
		case of.Error:
			return nil, fmt.Errorf("the controller refused the message: %w", m.Fault)
		}
		return nil, errors.New("the controller was lost before it answered")
	case <-ctx.Done():
		defer s.lock()()
		delete(s.calls, xid)
		return nil, errors.New("the controller did not answer in time")
	}
}

func (r *Relay) startCall(body of.Call, answer chan of.Message) (*Session, uint32, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.session
	switch {
	case s == nil || !s.state.Established:
		return nil, 0, ErrNoController
	case !s.has(of.ExtraCalls):
		return nil, 0, ErrNoCalls
	}
	s.lastCall = (s.lastCall + 1) | callXIDs
	s.calls[s.lastCall] = answer
	s.send(s.lastCall, body)
	return s, s.lastCall, nil
}

// answerCall drops an answer that comes too late.
func (s *Session) answerCall(xid uint32, m of.Message) {
	if answer, ok := s.calls[xid]; ok {
		delete(s.calls, xid)
		answer <- m
	}
}

func (s *Session) endCalls() {
	for xid := range s.calls {
		s.answerCall(xid, nil)
	}
}
