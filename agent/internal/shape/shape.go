// Package shape holds radios to their rates with the kernel's queues: control traffic first, and
// then data as the controller ranks it. No packet passes through here.
package shape

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"o2o/internal/bitrate"
	of "o2o/ovs/openflow"
)

const (
	// checkEvery paces the look for qdiscs that were deleted or replaced behind our back.
	checkEvery = 2 * time.Second
	// retryAfter is long because each try flushes the radio's queue, and may search for a module.
	retryAfter = 30 * time.Second
	// rationEvery is the pace on the userspace datapath while room is short: there, queues that have
	// come into use unnoticed can crowd control traffic out.
	rationEvery = 500 * time.Millisecond
	// A change takes up to a hundred requests, each under the kernel's lock for all networking. These
	// bound the work for a controller that keeps changing its queues.
	changeEvery, changeBurst = time.Second, 10
)

// Wanted is all that the shaping depends on.
type Wanted struct {
	Radios      []Radio // those that exist and have a rate
	Controllers []Controller
	Queues      of.Queues // valid ones
	Userspace   bool      // the switch's datapath is
}

// A Radio is a device to shape.
type Radio struct {
	Device     string
	Index, MTU int
	Rate       bitrate.Rate
	Replace    bool // a qdisc that someone else put there
}

// A Controller is where control channels end.
type Controller struct {
	Prefix netip.Prefix
	Port   uint16
}

// State is how far the kernel has followed.
type State struct {
	Shaped   []string  // devices
	Queues   of.Queues // in force on those
	Warnings []string
}

// A Shaper changes the kernel in the background. None of its methods waits for that.
type Shaper struct {
	changed chan struct{}

	mu     sync.Mutex
	wanted Wanted
	state  State

	// These are Run's.
	installed map[device]*installed
	failures  map[Radio]failure
	swept     bool
	rationed  bool
}

type failure struct {
	err     error
	retryAt time.Time
}

// New returns a Shaper that does nothing until it is Run.
func New() *Shaper {
	return &Shaper{changed: make(chan struct{}, 1), installed: map[device]*installed{}}
}

// Want sets the goal, whose slices must not change afterwards.
func (s *Shaper) Want(w Wanted) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !reflect.DeepEqual(w, s.wanted) {
		s.wanted = w
		select {
		case s.changed <- struct{}{}:
		default:
		}
	}
}

// State returns the outcome of the last pass.
func (s *Shaper) State() State {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

// Run shapes until ctx ends, and then removes its qdiscs.
func (s *Shaper) Run(ctx context.Context) {
	defer func() {
		for d := range s.installed {
			_ = d.deleteRoot() // it fails if the radio or the qdisc has gone
		}
	}()
	for pace := rate.NewLimiter(rate.Every(changeEvery), changeBurst); ; {
		s.mu.Lock()
		w := s.wanted
		s.mu.Unlock()
		var check <-chan time.Time
		if err := s.pass(w, time.Now()); s.rationed && w.Userspace {
			check = time.After(rationEvery)
		} else if err != nil || len(w.Radios) > 0 {
			check = time.After(checkEvery)
		}
		select {
		case <-ctx.Done():
			return
		case <-s.changed:
			if pace.Wait(ctx) != nil {
				return
			}
		case <-check:
		}
	}
}

func (s *Shaper) pass(w Wanted, now time.Time) error {
	found, err := surveyAll()
	if err != nil && len(w.Radios) == 0 && errors.Is(err, unix.EOPNOTSUPP) {
		found, err = nil, nil // a kernel with no qdiscs at all
	}
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	s.removeUnwanted(w, found)
	state, failures := State{}, map[Radio]failure{}
	fail := func(r Radio, f failure) {
		failures[r], state.Warnings = f, append(state.Warnings, warning(r, f.err))
	}
	var plans []plan
	for _, r := range w.Radios {
		d := device(r.Index)
		switch f, has, in := s.failures[r], found[d], s.installed[d]; {
		case !has.ours && has.foreign != "" && !r.Replace:
			delete(s.installed, d)
			state.Warnings = append(state.Warnings, fmt.Sprintf("%s has a %s qdisc that o2o did not install, so it is not shaped and has no priorities. "+
				"Remove that qdisc, or set option replace_qdisc '1'.", r.Device, has.foreign))
		case now.Before(f.retryAt):
			fail(r, f)
		case in == nil:
			plans = append(plans, plan{r, w.tree(r), nil})
		default:
			plans = append(plans, plan{r, w.tree(r), in.observe(has, now)})
		}
	}
	s.rationed = w.ration(plans, now)
	for _, p := range plans {
		if err := s.shape(p, found[device(p.radio.Index)], now); err != nil {
			fail(p.radio, failure{err, now.Add(retryAfter)})
		} else {
			state.Shaped, state.Queues = append(state.Shaped, p.radio.Device), w.Queues
		}
	}
	s.failures = failures
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state = state
	return nil
}

// removeUnwanted also takes, on the first pass, all that a killed agent left.
func (s *Shaper) removeUnwanted(w Wanted, found map[device]survey) {
	for d, has := range found {
		if has.ours && !s.swept {
			_ = d.deleteRoot()
			delete(found, d)
		}
	}
	s.swept = true
	for d := range s.installed {
		if !slices.ContainsFunc(w.Radios, func(r Radio) bool { return device(r.Index) == d }) {
			_ = d.deleteRoot() // it fails if the radio has gone
			delete(s.installed, d)
		}
	}
}

// shape leaves the whole tree, or nothing of it.
func (s *Shaper) shape(p plan, has survey, now time.Time) (err error) {
	d := device(p.radio.Index)
	in := s.installed[d]
	if in == nil || !has.ours || len(has.leaves) != len(in.leaves) || in.tree.frame != p.tree.frame {
		if has.ours {
			_ = d.deleteRoot() // or the next step fails
		}
		in, err = install(d, p.tree.frame, p.radio.Replace)
	}
	if err == nil {
		err = in.change(p.tree, time.Now())
	}
	if err != nil {
		_ = d.deleteRoot()
		delete(s.installed, d)
		return err
	}
	in.prune(now)
	s.installed[d] = in
	return nil
}

func warning(r Radio, err error) string {
	remedy := "Remove its option rate if that lasts."
	if errors.Is(err, errNoModule) {
		remedy = "On OpenWrt, install kmod-sched-core."
	}
	return fmt.Sprintf("%s is not shaped and has no priorities: %s. %s", r.Device, err, remedy)
}
