// Package relay stands between the switch and the controller. It shows the
// controller a switch with one table, and sees to it that no packet waits for
// the controller longer than it should.
package relay

import (
	"errors"
	"slices"
	"sync"
	"time"

	"o2o/o2o"
	"o2o/ovs"
	of "o2o/ovs/openflow"
)

const (
	// A controller is not read while the switch owes answers to maxPending
	// requests or maxPendingBytes. Half of either is followed by a barrier, to
	// settle requests that get no answer of their own.
	maxPending      = 256
	maxPendingBytes = 256 << 10
	// maxToSwitch bounds the packets on their way back into a switch that has stalled.
	maxToSwitch = 1 << 20
	// syncWithin is how long the switch may take to catch up.
	syncWithin = 20 * time.Second
)

// Settings are the operator's choices.
type Settings struct {
	TCAMSize     int
	Hold         time.Duration
	PacketInRate int // per second
	// DeadAfter bounds how long an unfit controller keeps the switch. With 0, only a program of several tables is unfit.
	DeadAfter time.Duration
}

// A Relay owns a connection to the switch that outlasts controllers: a packet-in
// that comes with no controller to take it is forwarded by OLSR.
type Relay struct {
	wake, late func()
	evictions  *ovs.Socket
	toSwitch   *queue
	done       chan struct{}

	// mu guards all that follows, and all of every Session.
	mu       sync.Mutex
	room     sync.Cond // signalled when pending shrinks or a session ends
	closed   bool
	settings Settings
	session  *Session
	counters Counters
	refusals Refusals
	verdicts map[string]verdict // on unfit controllers, by address
	plan     o2o.Snapshot

	xid          uint32
	pending      []request // oldest first
	pendingBytes int
	unfenced     struct{ count, bytes int } // since the last barrier
	generation   *uint64                    // the highest in any role request
}

// Counters tell what became of packet-ins.
type Counters struct {
	Sent    uint64 // to a controller
	Late    uint64 // of those, forwarded by OLSR for want of an answer
	Limited uint64 // not sent, for their rate or volume
}

// A request is one that the switch may yet answer. It answers in order.
type request struct {
	xid  uint32
	size int

	// from is nil for the relay's own requests.
	from      *Session
	theirXID  uint32
	head      []byte          // the start of the controller's message, to quote in an error
	asked     of.Message      // if it is for statistics
	rule      *of.FlowMod     // as the controller wrote it, if it is one
	audit     *[]of.FlowStats // the answer so far, if the session itself reads the TCAM
	barrier   bool
	completed chan struct{}
}

// Open connects to the bridge. wake, which must not block, is called when the
// State of a session changes in a way that needs an answer. late is called, in
// a goroutine of its own, when packets go on that have used up their wait.
func Open(b ovs.Bridge, settings Settings, wake, late func()) (*Relay, error) {
	main, err := b.Open(ovs.WantEvents)
	if err != nil {
		return nil, err
	}
	evictions, err := b.Evictions()
	if err != nil {
		_ = main.Close()
		return nil, err
	}
	r := &Relay{wake: wake, late: late, evictions: evictions, toSwitch: newQueue(main), done: make(chan struct{}), settings: settings}
	r.room.L, r.verdicts = &r.mu, map[string]verdict{}
	go r.read(main)
	go r.read(evictions)
	return r, nil
}

// Configure changes the settings, for the present session too.
func (r *Relay) Configure(settings Settings) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settings = settings
}

// Counters returns the counts since Open.
func (r *Relay) Counters() Counters {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.counters
}

// Done is closed when the relay has been closed or has lost the switch.
func (r *Relay) Done() <-chan struct{} { return r.done }

// Close ends the session, if any, and the connection to the switch.
func (r *Relay) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return
	}
	r.closed = true
	close(r.done)
	if r.session != nil {
		r.session.end("was hung up on")
	}
	r.toSwitch.close()
	_ = r.evictions.Close()
}

// Sync returns once the switch has applied all that was relayed to it.
func (r *Relay) Sync() error {
	completed := make(chan struct{})
	r.mu.Lock()
	r.fence(completed)
	r.mu.Unlock()
	select {
	case <-completed:
		return nil
	case <-r.done:
		return errors.New("the relay lost the switch")
	case <-time.After(syncWithin):
		return errors.New("the switch does not answer the relay")
	}
}

func (r *Relay) fence(completed chan struct{}) {
	r.unfenced.count, r.unfenced.bytes = 0, 0
	_ = r.enqueue(request{completed: completed}, of.Raw{Type: of.TypeBarrierRequest})
}

func (r *Relay) enqueue(req request, messages ...of.Message) (err error) {
	if r.xid++; r.xid == 0 { // 0 is for unsolicited messages and for packets sent back
		r.xid++
	}
	req.xid = r.xid
	r.pending, r.pendingBytes = append(r.pending, req), r.pendingBytes+req.size
	for _, m := range messages {
		err = errors.Join(err, r.toSwitch.put(req.xid, m))
	}
	return err
}

// forward sends the translation of a controller's request.
func (r *Relay) forward(req request, messages []of.Message) error {
	err := r.enqueue(req, messages...)
	r.unfenced.count, r.unfenced.bytes = r.unfenced.count+1, r.unfenced.bytes+req.size
	if r.unfenced.count >= maxPending/2 || r.unfenced.bytes >= maxPendingBytes/2 {
		r.fence(nil)
	}
	return err
}

func (r *Relay) full() bool { return len(r.pending) >= maxPending || r.pendingBytes >= maxPendingBytes }

// settle returns the request that a reply belongs to, and forgets all before it.
func (r *Relay) settle(xid uint32, last bool) (request, bool) {
	i := slices.IndexFunc(r.pending, func(req request) bool { return req.xid == xid })
	if i < 0 {
		return request{}, false
	}
	req := r.pending[i]
	if last {
		i++
	}
	for _, old := range r.pending[:i] {
		r.pendingBytes -= old.size
	}
	r.pending = slices.Delete(r.pending, 0, i)
	r.room.Broadcast()
	return req, true
}

// read never waits for a controller: the switch drops packet-ins that are not read.
func (r *Relay) read(socket *ovs.Socket) {
	defer r.wake()
	defer r.Close()
	for {
		m, xid, err := socket.Next()
		if echo, ok := m.(of.EchoRequest); ok && socket == r.evictions {
			err = socket.Answer(xid, echo)
		} else if err == nil {
			r.mu.Lock()
			r.fromSwitch(xid, m)
			r.mu.Unlock()
		}
		if err != nil {
			return
		}
	}
}

func (r *Relay) fromSwitch(xid uint32, m of.Message) {
	s := r.session
	switch m := m.(type) {
	case of.EchoRequest:
		_ = r.toSwitch.put(xid, of.EchoReply(m)) // as long as the request
	case of.PacketIn:
		if s == nil || !s.offer(m) {
			r.byOLSR(m)
		}
	case of.FlowRemoved:
		const lastReasonOf13 = 3
		if m.Reason > lastReasonOf13 {
			m.Reason = of.RemovedDelete
		}
		if s != nil && m.Table == o2o.TableTCAM && s.wants(s.async.FlowRemoved, m.Reason) {
			m.Table = 0
			s.send(0, m)
		}
	case of.PortStatus:
		if s != nil && s.wants(s.async.PortStatus, m.Reason) {
			s.send(0, m)
		}
	default:
		part, _ := m.(of.Multipart)
		switch req, ok := r.settle(xid, !part.More); {
		case !ok:
		case req.completed != nil:
			close(req.completed)
		case req.from != nil && req.from == s:
			s.answer(req, m)
			s.review(time.Now())
		}
	}
}

// byOLSR forwards a packet that the controller will not.
func (r *Relay) byOLSR(p of.PacketIn) {
	if !o2o.IsCopy(p) && r.toSwitch.size() < maxToSwitch {
		_ = r.toSwitch.put(0, of.PacketOut{InPort: p.InPort(), Actions: []of.Action{of.Group(o2o.GroupOLSR)}, Data: p.Data})
	}
}
