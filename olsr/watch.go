package olsr

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// redumpEvery repairs whatever events failed to tell.
	redumpEvery = 5 * time.Minute
	// minPause lets a burst of link changes pass before the next dump; failures double it.
	minPause, maxPause = 5 * time.Millisecond, time.Second
	// eventBuffer holds about 2,000 events, a whole mesh converging. It is
	// memory only while in use, and overflowing it costs one dump.
	eventBuffer = 1 << 20
)

// A Watcher keeps a View current from netlink events.
type Watcher struct {
	log  logrus.FieldLogger
	wake func()

	mu      sync.Mutex
	view    View
	routes  *routeSet
	current bool
}

// NewWatcher returns a Watcher that calls wake, which must not block, after each change.
func NewWatcher(log logrus.FieldLogger, wake func()) *Watcher {
	return &Watcher{log: log, wake: wake, routes: newRouteSet(nil)}
}

// View returns the latest state. It is not current before the first dump, nor
// from the loss of an event until the next dump.
func (w *Watcher) View() (v View, current bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	v = w.view
	v.Routes, v.Neighbours = w.routes.list(), maps.Clone(v.Neighbours)
	return v, w.current
}

// Run follows the kernel until ctx ends. It never gives up.
func (w *Watcher) Run(ctx context.Context) {
	pause := minPause
	for {
		err := w.follow(ctx)
		w.mu.Lock()
		w.current = false
		w.mu.Unlock()
		if err == nil {
			pause = minPause
		} else if pause < maxPause {
			if pause = min(2*pause, maxPause); pause == maxPause {
				w.log.WithError(err).Warn("cannot read the kernel's routes; still trying")
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// follow subscribes, dumps, and applies events. It returns nil when a new dump is due.
func (w *Watcher) follow(ctx context.Context) error {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE,
		unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE,
		unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_NEXTHOP)
	if err != nil {
		return fmt.Errorf("subscribe to netlink: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, redumpEvery)
	defer cancel()
	_ = events.SetReceiveBufferSize(eventBuffer, true) // the default size works too, with more dumps
	context.AfterFunc(ctx, events.Close)
	watchIPsec(ctx, cancel)

	v, err := dump()
	if err != nil {
		return err
	}
	w.mu.Lock()
	v.Generation = w.view.Generation + 1
	w.routes, v.Routes = newRouteSet(v.Routes), nil
	w.view, w.current = v, true
	w.mu.Unlock()

	for {
		w.wake()
		messages, from, err := events.Receive()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, unix.ENOBUFS):
			w.log.Debug("netlink overflowed; reading all routes again")
			return nil
		case err != nil:
			return fmt.Errorf("read netlink: %w", err)
		case from.Pid == nl.PidKernel && !w.apply(messages):
			return nil
		}
	}
}

// apply reports false when the messages call for a dump.
func (w *Watcher) apply(messages []syscall.NetlinkMessage) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range messages {
		if w.current = w.applyOne(m); !w.current {
			return false
		}
	}
	return true
}

func (w *Watcher) applyOne(m syscall.NetlinkMessage) bool {
	switch m.Header.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		r, ok := parseRoute(m.Data)
		if !ok {
			return true
		}
		w.view.Generation++
		if m.Header.Type == unix.RTM_DELROUTE {
			return w.routes.remove(r)
		}
		return w.routes.add(r, m.Header.Flags&(unix.NLM_F_EXCL|unix.NLM_F_REPLACE) != 0)
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
		hop, entry, ok := parseNeighbour(m.Data)
		if ok && m.Header.Type == unix.RTM_NEWNEIGH && entry.MAC != (MAC{}) {
			w.view.Neighbours[hop] = entry
		} else {
			delete(w.view.Neighbours, hop)
		}
		return true
	case unix.RTM_NEWLINK:
		return wirelessEvent(m.Data)
	}
	// Links, addresses and next-hop objects take routes with them unannounced.
	return false
}
