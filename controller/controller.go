// Package controller is o2o's OpenFlow controller. It measures a mesh, and steers its traffic.
//
// One goroutine owns all state, which lives in package island. Connections, the topology and the
// API reach it through channels, and it never waits for any of them.
package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"o2o/controller/api"
	"o2o/controller/internal/island"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
	"o2o/pki"
)

// Controller is a controller whose sockets are open.
type Controller struct {
	cfg           Config
	log           logrus.FieldLogger
	version       string
	started       time.Time
	openflow, api net.Listener
	tls           *tls.Config // nil for plain TCP
	token         string
	revoked       atomic.Pointer[pki.Revoked]
	lobby         lobby
	seats         chan struct{} // one for each session past its handshake
	complaints    rate.Sometimes
	running       context.Context // ends with Run
	journal       *journal
	// What the services add before Run: routes of the API, and tasks that run outside the loop until ctx ends.
	routes []api.Route
	tasks  []func(ctx context.Context) error

	// events has no buffer, so that routers take turns and one that floods waits for its own.
	events  chan []event
	calls   chan func()
	refresh chan struct{} // asks for the topology sooner

	// These belong to the loop.
	island   *island.Island
	sessions map[netip.Addr]*session
	outbox   outbox
	topology api.Topology

	topologyNotes, unmatched []string // what its source lacks, and the settings that name nothing in it
}

// An event is a message from a router, or else the start or the end of its session.
type event struct {
	session *session
	xid     uint32
	message openflow.Message
	ended   error
}

// Listen checks the settings and opens the controller's sockets. Run closes them.
func Listen(ctx context.Context, cfg Config, version string, log logrus.FieldLogger) (*Controller, error) {
	cfg = cfg.completed()
	if err := cfg.check(); err != nil {
		return nil, err
	}
	events := &journal{next: log}
	log = events.logger()
	c := &Controller{
		cfg: cfg, log: log, journal: events, version: version, started: time.Now(),
		events: make(chan []event), calls: make(chan func()), refresh: make(chan struct{}, 1),
		island: island.New(time.Now(), cfg.island(), log), sessions: map[netip.Addr]*session{},
		topology: api.Topology{Source: redact(cfg.Topology)},
		seats:    make(chan struct{}, maxSessions), complaints: rate.Sometimes{First: 10, Interval: 10 * time.Second},
	}
	c.routes = api.ObserverRoutes(source{c})
	err := c.loadSecrets()
	if err != nil {
		return nil, err
	}
	if c.openflow, err = c.listen(ctx, cfg.Listen); err != nil {
		return nil, fmt.Errorf("OpenFlow: %w", err)
	}
	if c.api, err = c.listen(ctx, cfg.HTTP); err != nil {
		return nil, errors.Join(fmt.Errorf("HTTP API: %w", err), c.openflow.Close())
	}
	// With the sockets comes the right to the files: a second controller stops before it reads them.
	if err := errors.Join(c.addPage(), c.addWarden(), c.addRequestService(), c.addPolicyService(), c.restore()); err != nil {
		return nil, errors.Join(err, c.openflow.Close(), c.api.Close())
	}
	return c, nil
}

func (c *Controller) loadSecrets() (err error) {
	if c.cfg.Revoked != "" && c.cfg.TLS == "" {
		return errors.New("revoked: it shuts nobody out unless tls is set too")
	}
	if c.token, err = api.ReadToken(c.cfg.TokenFile); err != nil || c.cfg.TLS == "" {
		return err
	}
	id, err := pki.Load(c.cfg.TLS)
	if err != nil {
		return fmt.Errorf("tls: %w", err)
	}
	if id.Router().IsValid() {
		return fmt.Errorf("tls: %s is the file of router %s; give controller.pem", c.cfg.TLS, id.Router())
	}
	c.tls = id.Controller()
	verify := c.tls.VerifyConnection
	c.tls.VerifyConnection = func(state tls.ConnectionState) error {
		if c.isRevoked(state) {
			return errRevoked
		}
		return verify(state)
	}
	if c.cfg.Revoked != "" {
		c.tasks = append(c.tasks, c.followRevoked)
	}
	return c.loadRevoked()
}

// Run serves until ctx ends. It leaves the routers their rules, for the next controller to adopt.
func (c *Controller) Run(ctx context.Context) error {
	c.log.WithFields(logrus.Fields{"openflow": c.openflow.Addr(), "http": c.api.Addr(), "nat": c.cfg.NAT}).Info("listening")
	if addr, ok := c.api.Addr().(*net.TCPAddr); ok && !addr.IP.IsLoopback() && c.token == "" {
		c.log.Warn("without token_file, the HTTP API answers only clients on loopback")
	}
	if c.tls == nil {
		c.log.Warn("OpenFlow is plain TCP, so anyone can pose as a router; see o2o-controller certs --help")
	}
	g, ctx := errgroup.WithContext(ctx)
	c.running = ctx
	tried := make(chan struct{})
	g.Go(func() error { return c.loop(ctx) })
	g.Go(func() error { return c.pollTopology(ctx, tried) })
	g.Go(func() error { return api.Serve(ctx, c.api, source{c}, c.token) })
	for _, task := range c.tasks {
		g.Go(func() error { return task(ctx) })
	}
	g.Go(func() error { return c.saveRegularly(ctx) })
	g.Go(func() error {
		// Flows that begin before the topology is known stay with OLSR, so it gets a head start.
		select {
		case <-tried:
		case <-time.After(time.Second):
		}
		return c.accept(ctx)
	})
	return errors.Join(g.Wait(), c.save(c.island.Memory(time.Now())))
}

func (c *Controller) loop(ctx context.Context) error {
	tick := time.NewTicker(island.TickEvery)
	defer tick.Stop()
	rested := time.NewTimer(0)
	defer rested.Stop()
	for {
		if time.Since(c.outbox.flushed) < flushEvery {
			select {
			case turn := <-c.events:
				c.take(turn)
				continue
			default:
			}
		}
		c.outbox.flush()
		var work <-chan time.Time
		if c.island.Busy() {
			work = rested.C
		}
		select {
		case turn := <-c.events:
			c.take(turn)
		case call := <-c.calls:
			c.island.Engine.Now = time.Now()
			call()
		case <-tick.C:
			c.tick(time.Now())
		case <-work:
			// Reviews get a quarter of the time. A turn between every two events would starve the events.
			began := time.Now()
			c.island.Work(began)
			rested.Reset(3 * time.Since(began))
		case <-ctx.Done():
			return nil
		}
	}
}

func (c *Controller) tick(now time.Time) {
	c.island.Tick(now)
	for _, s := range c.sessions {
		switch {
		case c.island.Engine.Extras(s.addr)&openflow.ExtraReports != 0 && now.Sub(s.reported) > monitor.Silence:
			c.end(s, fmt.Errorf("it has sent no report for %s", monitor.Silence))
		case s.liveness.dead(now):
			c.end(s, fmt.Errorf("%w for %s", errSilent, now.Sub(s.liveness.heardAt).Round(time.Second)))
		case s.liveness.probe(now):
			s.Send(0, openflow.EchoRequest{})
		}
	}
}

func (c *Controller) take(turn []event) {
	for _, e := range turn {
		c.handle(e)
	}
}

func (c *Controller) handle(e event) {
	s, now := e.session, time.Now()
	current := c.sessions[s.addr]
	s.liveness.heard(e.message, now)
	if _, isReport := e.message.(openflow.Report); isReport || e.message == nil {
		s.reported = now
	}
	switch {
	case e.message == nil && e.ended == nil:
		if current != nil {
			// Most likely the router has given up a connection whose end never got here.
			c.end(current, fmt.Errorf("replaced by a connection from %s", s.conn.RemoteAddr()))
		}
		c.sessions[s.addr] = s
		c.island.Connect(now, s.addr, s)
		select {
		case c.refresh <- struct{}{}:
		default:
		}
	case current != s:
	case e.ended != nil:
		c.end(s, e.ended)
	default:
		c.island.Handle(now, s.addr, e.xid, e.message)
	}
}

func (c *Controller) end(s *session, cause error) {
	s.close(cause)
	delete(c.sessions, s.addr)
	c.island.Disconnect(time.Now(), s.addr)
	c.log.WithFields(logrus.Fields{"router": s.addr, "cause": cause}).Info("router disconnected")
}

// call runs f in the loop, and returns its result.
func call[T any](ctx context.Context, c *Controller, f func() T) (T, error) {
	result := make(chan T, 1)
	select {
	case c.calls <- func() { result <- f() }:
		return <-result, nil
	case <-ctx.Done():
		var none T
		return none, ctx.Err()
	}
}
