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

	"o2o/internal/bitrate"
	of "o2o/ovs/openflow"
)

const (
	// checkEvery paces the look for qdiscs that were deleted or replaced behind our back.
	checkEvery = 2 * time.Second
	// retryAfter is long because each try flushes the radio's queue, and may search for a module.
	retryAfter = 30 * time.Second
	// minPause bounds the work for a controller that keeps changing its queues.
	minPause = 100 * time.Millisecond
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
	for {
		s.mu.Lock()
		w := s.wanted
		s.mu.Unlock()
		var check <-chan time.Time
		if err := s.pass(w); err != nil || len(w.Radios) > 0 {
			check = time.After(checkEvery)
		}
		pause := time.After(minPause)
		select {
		case <-ctx.Done():
			return
		case <-s.changed:
			<-pause
		case <-check:
		}
	}
}

func (s *Shaper) pass(w Wanted) error {
	found, err := surveyAll()
	if err != nil && len(w.Radios) == 0 && errors.Is(err, unix.EOPNOTSUPP) {
		found, err = nil, nil // a kernel with no qdiscs at all
	}
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	s.removeUnwanted(w, found)
	state, failures := State{}, map[Radio]failure{}
	for _, r := range w.Radios {
		f, has := s.failures[r], found[device(r.Index)]
		if !has.ours && has.foreign != "" && !r.Replace {
			delete(s.installed, device(r.Index))
			state.Warnings = append(state.Warnings, fmt.Sprintf("%s has a %s qdisc that o2o did not install, so it is not shaped and has no priorities. "+
				"Remove that qdisc, or set option replace_qdisc '1'.", r.Device, has.foreign))
			continue
		}
		if now := time.Now(); !now.Before(f.retryAt) {
			f = failure{s.shape(device(r.Index), w.tree(r), has), now.Add(retryAfter)}
		}
		if f.err == nil {
			state.Shaped, state.Queues = append(state.Shaped, r.Device), w.Queues
		} else {
			failures[r], state.Warnings = f, append(state.Warnings, warning(r, f.err))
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
func (s *Shaper) shape(d device, t tree, has survey) (err error) {
	in := s.installed[d]
	if in == nil || !has.ours || has.leaves != len(in.leaves) {
		if has.ours {
			_ = d.deleteRoot() // or the next step fails
		}
		in, err = install(d)
	}
	if err == nil {
		err = in.change(t, time.Now())
	}
	if err != nil {
		_ = d.deleteRoot()
		delete(s.installed, d)
		return err
	}
	in.prune(time.Now())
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
