package relay

import (
	"errors"
	"maps"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	of "o2o/ovs/openflow"
)

// maxMessageRate, a second, is how fast a controller is read. TCP holds back the rest.
const maxMessageRate = 10_000

// A controller may leave this much unread: a dump of a full TCAM, and then some.
const backlogBase, backlogPerRule = 1 << 20, 256

// A Session is a controller's time as the master.
type Session struct {
	relay *Relay
	line  *Line
	out   *queue
	state State

	controller string // its address

	waiting     bool // with a message in hand, for the switch
	barriers    int  // of the controller's, not yet answered
	described   bool // has been told our features
	greeted     bool // and has answered an echo since
	role        uint32
	async       of.Async
	missSendLen uint16
	translator  *translator
	flooded     flooded
	extras
	fitness

	echo    echoes
	holds   holds
	hurried bool      // see Relay.Hurry
	toldAt  time.Time // when the neighbours were last told of late packets
}

// State is what the agent needs to know of a session.
type State struct {
	// Established says that the controller completed the handshake and answered an echo and, if it was unfit, has passed its trial.
	Established bool
	Heard       time.Time // its latest message
	RoundTrip   time.Duration
	Extras      of.Extras
	// Wrote says that it may have left rules, groups or meters in the switch.
	Wrote bool
	// Ended says why the session is over, in words that follow the controller's address.
	Ended string
	// Unfit says why, if that is the controller's unfitness, in words that follow "it".
	Unfit string
	// Refused describes its first request that got an error, other than for a full TCAM.
	Refused string
}

// echoes numbers our echo requests. TCP keeps order, so a reply settles all before it.
type echoes struct {
	sent, answered uint32
	timed          uint32 // the request whose round trip is being measured
	timedAt        time.Time
}

// Attach gives the switch to the controller on line, in place of any other.
func (r *Relay) Attach(line *Line) *Session {
	s := &Session{
		relay: r, line: line, out: newQueue(line.conn), role: of.RoleEqual, missSendLen: 128, translator: newTranslator(),
		async:  of.Async{PacketIn: [2]uint32{0b11}, PortStatus: [2]uint32{0b111, 0b111}, FlowRemoved: [2]uint32{0b1111}},
		extras: extras{calls: map[uint32]chan of.Message{}}, controller: line.tcp.RemoteAddr().String(),
	}
	defer s.lock()()
	if r.session != nil {
		r.session.abort("was replaced")
	}
	if r.session = s; r.closed {
		s.abort("was hung up on")
	}
	s.beginTrial(time.Now())
	s.review(time.Now())
	go s.read()
	return s
}

func (s *Session) lock() func() {
	s.relay.mu.Lock()
	return s.relay.mu.Unlock
}

// State returns the session's state.
func (s *Session) State() State {
	defer s.lock()()
	if s.waiting { // the silence is the switch's
		s.state.Heard = time.Now()
	}
	return s.state
}

// Named returns the neighbours that the controller has named, and when it last
// did. inGroups are those in its own groups, which the switch does not count as used.
func (s *Session) Named() (named map[netip.Addr]time.Time, inGroups []netip.Addr) {
	defer s.lock()()
	for _, addrs := range s.translator.groups {
		inGroups = append(inGroups, addrs...)
	}
	return maps.Clone(s.translator.named), inGroups
}

// Probe sends an echo request.
func (s *Session) Probe() {
	defer s.lock()()
	s.probe()
}

// HangUp resets the connection. Packets on hold go by OLSR.
func (s *Session) HangUp() {
	defer s.lock()()
	s.abort("was hung up on")
}

// abort discards what the controller has not taken: it would be stale when it arrived.
func (s *Session) abort(why string) {
	if s.state.Ended == "" {
		_ = s.line.tcp.SetLinger(0)
		s.line.Close()
	}
	s.end(why)
}

func (s *Session) end(why string) {
	if s.state.Ended != "" {
		return
	}
	s.state.Ended = why
	s.releaseAll()
	s.endCalls()
	s.forgetFlooded()
	if s.reviewTimer != nil {
		s.reviewTimer.Stop()
	}
	s.out.close()
	s.relay.session = nil
	s.relay.room.Broadcast()
	s.relay.wake()
}

func (s *Session) send(xid uint32, m of.Message) {
	if s.state.Ended != "" {
		return
	}
	_ = s.out.put(xid, m) // no longer than what the switch or the controller sent
	if s.out.size() > backlogBase+backlogPerRule*s.relay.settings.TCAMSize {
		s.abort("does not read what it asks for")
	}
}

func (s *Session) probe() {
	if s.echo.sent++; s.echo.timed <= s.echo.answered {
		s.echo.timed, s.echo.timedAt = s.echo.sent, time.Now()
	}
	s.send(s.echo.sent, of.EchoRequest{})
}

func (s *Session) echoed(xid uint32, now time.Time) {
	if int32(xid-s.echo.answered) <= 0 || int32(s.echo.sent-xid) < 0 {
		return
	}
	if s.echo.answered = xid; xid == s.echo.timed {
		s.state.RoundTrip = now.Sub(s.echo.timedAt)
	}
	s.holds.settle(xid, now)
	if s.ignored.settle(xid, s.patience(), now) && s.ignored.actedOn != nil {
		s.showAgain(*s.ignored.actedOn)
	}
	// The next router can begin to doubt only once packets get to it.
	s.wary = s.wary || s.patience() > 0 && s.ignored.unexplained(s.relay.settings.Hold, now)
	s.greeted = s.described
	s.establish()
}

func (s *Session) establish() {
	if s.greeted && s.trial == nil && !s.state.Established {
		s.state.Established = true
		s.relay.wake()
	}
}

func (s *Session) read() {
	for pace := rate.NewLimiter(maxMessageRate, maxMessageRate); ; {
		time.Sleep(pace.Reserve().Delay())
		f, err := of.ReadFrame(s.line.r)
		if err != nil {
			defer s.lock()()
			if errors.Is(err, of.ErrMalformed) {
				s.send(0, of.Error{Fault: of.FaultBadLength})
			}
			s.end(explain(err).Why)
			return
		}
		if !s.take(f) {
			return
		}
	}
}

// take handles one message, once the switch has room, and reports whether to go on.
func (s *Session) take(f of.Frame) bool {
	defer s.lock()()
	// What follows a barrier waits for it, since the relay answers some requests itself.
	echo := f.Type() == of.TypeEchoRequest || f.Type() == of.TypeEchoReply
	for s.waiting = true; (s.relay.full() || s.barriers > 0 && !echo) && s.state.Ended == ""; {
		s.relay.room.Wait()
	}
	s.waiting, s.hurried, s.state.Heard = false, false, time.Now()
	if s.state.Ended == "" {
		s.handle(f)
		s.review(time.Now())
	}
	return s.state.Ended == ""
}
