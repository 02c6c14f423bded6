// Package speaker is an OLSR daemon for the lab. It shares a mesh with olsrd,
// writes kernel routes as olsrd does, and serves olsrd's jsoninfo.
package speaker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"o2o/olsr/speaker/internal/core"
)

// retryAfter is the wait before a failed step towards the kernel is repeated.
const retryAfter = 250 * time.Millisecond

// speaker connects the protocol to the kernel. One goroutine, loop, owns it.
type speaker struct {
	names   []string
	log     logrus.FieldLogger
	router  *core.Router
	netlink *netlink.Handle
	table   *routeTable
	sysctls sysctls
	devices map[string]device
	ports   map[string]*port

	heard chan datagram
	dirty chan struct{} // an interface or an address has changed
	views chan chan<- core.View

	fault string // the last one logged
}

// Run speaks OLSR in the process's network namespace until ctx ends. Then it
// removes its routes, restores the sysctls that it changed, and returns nil.
// Interfaces may come and go meanwhile.
func Run(ctx context.Context, cfg Config) (err error) {
	protocol, err := cfg.protocol()
	if err != nil {
		return err
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("open netlink: %w", err)
	}
	defer handle.Close()
	s := &speaker{
		names:   cfg.Interfaces,
		log:     cmp.Or[logrus.FieldLogger](cfg.Log, logrus.StandardLogger()),
		router:  core.New(protocol, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), time.Now()),
		netlink: handle,
		table:   newRouteTable(handle, cmp.Or(cfg.Table, unix.RT_TABLE_MAIN)),
		sysctls: sysctls{},
		devices: map[string]device{},
		ports:   map[string]*port{},
		heard:   make(chan datagram, 64),
		dirty:   make(chan struct{}, 1),
		views:   make(chan chan<- core.View),
	}
	defer func() { err = errors.Join(err, s.sysctls.restore()) }()
	if err := s.sysctls.makeRouter(); err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.Go(func() error { return watchInterfaces(ctx, s.dirty) })
	g.Go(func() error { return s.loop(ctx) })
	if cfg.JSONInfo != "" {
		g.Go(func() error { return serveJSONInfo(ctx, cfg.JSONInfo, s.view) })
	}
	return g.Wait()
}

func (s *speaker) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	var (
		armed time.Time
		retry <-chan time.Time
	)
	for {
		var err error
		select {
		case d := <-s.heard:
			if err := s.router.Receive(time.Now(), d.name, d.from, d.payload); err != nil {
				s.log.WithError(err).WithField("from", d.from).Debug("bad OLSR packet")
			}
		case <-timer.C:
			armed = time.Time{}
			err = s.advance()
		case <-s.dirty:
			err = s.resync()
		case <-retry:
			retry = nil
			err = s.resync()
		case reply := <-s.views:
			reply <- s.router.View(time.Now())
		case <-ctx.Done():
			return s.leave()
		}
		if err != nil && retry == nil {
			s.report(err)
			retry = time.After(retryAfter)
		}
		if next := s.router.Next(); !next.Equal(armed) {
			armed = next
			timer.Reset(time.Until(next))
		}
	}
}

// report logs a fault once, however often the retry meets it.
func (s *speaker) report(err error) {
	if err.Error() != s.fault {
		s.fault = err.Error()
		s.log.WithError(err).Warn("kernel refused a change; retrying")
	}
}

func (s *speaker) advance() error {
	out, rerouted := s.router.Advance(time.Now())
	s.send(out)
	if !rerouted {
		return nil
	}
	return s.table.sync(s.router.Routes(), s.ports)
}

// resync follows the interfaces, and writes all routes again: the kernel drops
// those of a link that goes down, however briefly, and does not say so.
func (s *speaker) resync() error {
	portErr := s.syncPorts()
	s.table.distrust()
	if err := errors.Join(portErr, s.table.sync(s.router.Routes(), s.ports)); err != nil {
		return err
	}
	s.fault = ""
	return nil
}

func (s *speaker) send(out []core.Datagram) {
	for _, d := range out {
		// To the protocol this is one more lost packet.
		if err := s.ports[d.Interface].send(d.Payload); err != nil {
			s.log.WithError(err).WithField("interface", d.Interface).Debug("OLSR packet not sent")
		}
	}
}

func (s *speaker) leave() error {
	s.send(s.router.Leave())
	for _, p := range s.ports {
		p.close()
	}
	return s.table.sync(nil, nil)
}

// view asks the loop for what the router knows.
func (s *speaker) view(ctx context.Context) (core.View, error) {
	reply := make(chan core.View, 1)
	select {
	case s.views <- reply:
		return <-reply, nil
	case <-ctx.Done():
		return core.View{}, ctx.Err()
	}
}
