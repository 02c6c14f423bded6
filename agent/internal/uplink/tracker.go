package uplink

import (
	"context"
	"crypto/rand"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	of "o2o/ovs/openflow"
)

// An Uplink is a default route that does not lead into the mesh.
type Uplink struct {
	Device  string
	Index   int
	NextHop netip.Addr // invalid on a point-to-point link
}

// Wanted is what to track. Without Targets nothing is. Without Uplinks nothing can answer.
type Wanted struct {
	Targets []netip.Addr
	Uplinks []Uplink
}

// A Tracker holds the uplink to be up while any target answers through any of the Uplinks.
type Tracker struct {
	wake    func()
	changed chan struct{}

	mu     sync.Mutex
	wanted Wanted
	state  of.UplinkState
	err    error
}

// New returns a Tracker that calls wake, which must not block, when the state changes.
func New(wake func()) *Tracker { return &Tracker{wake: wake, changed: make(chan struct{}, 1)} }

// Want does not block.
func (t *Tracker) Want(w Wanted) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !reflect.DeepEqual(w, t.wanted) {
		t.wanted = w
		select {
		case t.changed <- struct{}{}:
		default:
		}
	}
}

// State returns the verdict. With an error the uplink cannot be probed, and is untracked.
func (t *Tracker) State() (of.UplinkState, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.state, t.err
}

func (t *Tracker) publish(state of.UplinkState, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if state != t.state {
		t.wake()
	}
	t.state, t.err = state, err
}

// Run works until ctx ends. The verdict outlasts a change of uplink, so that one that comes and goes does not flap.
func (t *Tracker) Run(ctx context.Context) {
	const reopenAfter = 5 * time.Second
	var v verdict
	for ctx.Err() == nil {
		t.mu.Lock()
		w := t.wanted
		t.mu.Unlock()
		var err error
		var retry <-chan time.Time
		if len(w.Targets) > 0 {
			if err = t.track(ctx, w, &v); err == nil {
				continue
			}
			retry = time.After(reopenAfter)
		}
		v = verdict{}
		t.publish(v.state, err)
		select {
		case <-ctx.Done():
		case <-t.changed:
		case <-retry:
		}
	}
}

// track returns when w no longer holds.
func (t *Tracker) track(ctx context.Context, w Wanted, v *verdict) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var ours token
	_, _ = rand.Read(ours[:]) // it cannot fail
	answers := make(chan netip.Addr)
	var pingers []pinger
	for _, u := range w.Uplinks {
		p, err := newPinger(ctx, u)
		if err != nil {
			return err
		}
		context.AfterFunc(ctx, func() { _ = p.conn.Close() })
		pingers = append(pingers, p)
		go p.listen(ctx, ours, answers)
	}
	if v.heard.IsZero() {
		v.heard = time.Now()
	}
	var sequence uint16
	for latest, timer := w.Targets[0], time.NewTimer(0); ; timer.Reset(time.Until(v.next())) {
		select {
		case <-ctx.Done():
			return nil
		case <-t.changed:
			return nil
		case from := <-answers:
			if slices.Contains(w.Targets, from) {
				latest = from
				v.answered(time.Now())
			}
		case <-timer.C:
		}
		if v.step(time.Now()) {
			sequence++
			for _, p := range pingers {
				for _, target := range w.Targets {
					if target == latest || v.misses > 1 { // one is enough while it answers
						p.send(target, ours, sequence)
					}
				}
			}
		}
		t.publish(v.state, nil)
	}
}
