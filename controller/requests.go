package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/broker"
	"o2o/controller/internal/store"
	"o2o/request"
)

const (
	// maxCalls is how many calls of routers are worked on at once. Of those, one router may have as many as an agent passes on.
	maxCalls, maxCallsOfOne = 64, 8
	// settleWithin is how long the answer to a new request waits for the routers to confirm its rules.
	settleWithin = 2500 * time.Millisecond
)

// RequestConfig is the part of the settings under "requests".
type RequestConfig struct {
	Max          int `yaml:"max"`
	MaxPerRouter int `yaml:"max_per_router"`
}

func defaultRequestConfig() RequestConfig {
	return RequestConfig{Max: 512, MaxPerRouter: 32}
}

func (r RequestConfig) check(k *checker) {
	k.number("requests.max", float64(r.Max), 1, 4096)
	k.number("requests.max_per_router", float64(r.MaxPerRouter), 0, 4096)
}

// requestService joins the broker, which lives in the loop, to the API, the routers' calls and the disk.
type requestService struct {
	c      *Controller
	broker *broker.Broker
	file   store.File[broker.Book]
	// jobs and changes are taken by run. A change, once begun, is carried through even if its client hangs up.
	jobs, changes chan func(context.Context)
	stale         chan struct{}
	working       callers // belongs to the loop
}

// callers has a router's address once for each call of its that is being worked on.
type callers []netip.Addr

func (c *callers) admit(router netip.Addr) error {
	own := 0
	for _, addr := range *c {
		if addr == router {
			own++
		}
	}
	switch {
	case own == maxCallsOfOne:
		return fmt.Errorf("%d other calls of this router are being worked on; try again", own)
	case len(*c) == maxCalls:
		return errors.New("the controller is busy with other calls; try again")
	}
	*c = append(*c, router)
	return nil
}

func (c *callers) release(router netip.Addr) {
	i := slices.Index(*c, router)
	*c = slices.Delete(*c, i, i+1)
}

func (c *Controller) addRequestService() error {
	s := &requestService{
		c: c, file: store.File[broker.Book]{Path: c.dataFile("requests.json")},
		jobs: make(chan func(context.Context), maxCalls), changes: make(chan func(context.Context)), stale: make(chan struct{}, 1),
	}
	book, err := s.file.Load()
	if err != nil {
		return err
	}
	if err := book.Check(); err != nil {
		return fmt.Errorf("%s is damaged; mend or remove it: %w", s.file.Path, err)
	}
	s.broker = broker.New(broker.Config{
		MaxRequests: c.cfg.Requests.Max, MaxPerRouter: c.cfg.Requests.MaxPerRouter, Idle: c.cfg.Idle, IsController: s.isController, OnCall: s.onCall,
		OnStale: func() {
			select {
			case s.stale <- struct{}{}:
			default:
			}
		},
	}, c.island, c.log)
	s.broker.Adopt(book)
	c.routes, c.tasks = append(c.routes, api.BrokerRoutes(requestCaller{s, netip.Addr{}})...), append(c.tasks, s.run)
	return nil
}

func (s *requestService) run(ctx context.Context) error {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	for {
		select {
		case job := <-s.jobs:
			jobs.Go(func() { job(ctx) })
		case change := <-s.changes:
			change(ctx)
		case <-s.stale:
			if book, stopped := call(ctx, s.c, s.broker.Book); stopped == nil {
				if err := s.file.Save(book); err != nil {
					s.c.log.WithError(err).Warn("a restart would find the requests as they were earlier")
				}
			}
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *requestService) isController(addr netip.Addr) bool {
	for _, session := range s.c.sessions {
		if local, ok := session.conn.LocalAddr().(*net.TCPAddr); ok && local.AddrPort().Addr().Unmap() == addr {
			return true
		}
	}
	return false
}

func (s *requestService) onCall(router netip.Addr, xid uint32, c request.Call) {
	if err := s.working.admit(router); err != nil {
		s.broker.Reply(router, xid, request.Reply{Error: err.Error()}.Encode())
		return
	}
	session := s.c.sessions[router]
	s.jobs <- func(ctx context.Context) {
		reply := c.Answer(ctx, requestCaller{s, router}).Encode()
		_, _ = call(ctx, s.c, func() bool { // fails only if the controller is stopping
			if s.working.release(router); s.c.sessions[router] == session { // on another connection the xid would mean something else
				s.broker.Reply(router, xid, reply)
			}
			return true
		})
	}
}

// change has the broker propose a change, saves it, and only then carries it out.
func (s *requestService) change(ctx context.Context, propose func() (broker.Book, error)) error {
	carryOut := func(running context.Context) error {
		var book broker.Book
		refusal, err := call(running, s.c, func() (err error) {
			book, err = propose()
			return err
		})
		if err = cmp.Or(err, refusal); err != nil {
			return err
		}
		if err := s.file.Save(book); err != nil {
			return fmt.Errorf("nothing was changed, since it would not outlast a restart: %w", err)
		}
		_, err = call(running, s.c, func() bool {
			s.broker.Adopt(book)
			return true
		})
		return err
	}
	done := make(chan error, 1)
	select {
	case s.changes <- func(running context.Context) { done <- carryOut(running) }:
		return <-done
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A requestCaller serves one router or, with the zero Addr, the operator.
type requestCaller struct {
	*requestService
	by netip.Addr
}

func (d requestCaller) Requests(ctx context.Context) ([]request.Request, error) {
	return call(ctx, d.c, func() []request.Request { return d.broker.List(d.by) })
}

func (d requestCaller) AddRequest(ctx context.Context, spec request.Spec) (r request.Request, err error) {
	var id uint64
	if err := d.change(ctx, func() (broker.Book, error) {
		book, err := d.broker.With(d.by, spec)
		id = book.LastID
		return book, err
	}); err != nil {
		return r, err
	}
	var settled <-chan struct{}
	look := func() (ok bool) {
		r, settled, ok = d.broker.Show(id)
		return ok
	}
	exists, err := call(ctx, d.c, look)
	if exists && r.State == request.Pending {
		select {
		case <-settled:
		case <-time.After(settleWithin):
		case <-ctx.Done():
		}
		exists, err = call(ctx, d.c, look)
	}
	if err == nil && !exists {
		err = api.Refuse(http.StatusGone, "request %d was accepted, and has already ended", id)
	}
	return r, err
}

func (d requestCaller) RemoveRequest(ctx context.Context, id uint64) (r request.Request, err error) {
	err = d.change(ctx, func() (book broker.Book, err error) {
		book, r, err = d.broker.Without(d.by, id)
		return book, err
	})
	return r, err
}

func (d requestCaller) Priorities(ctx context.Context) (api.Priorities, error) {
	return call(ctx, d.c, d.broker.Priorities)
}

func (d requestCaller) SetPriorities(ctx context.Context, p api.Priorities) (api.Priorities, error) {
	if err := d.change(ctx, func() (broker.Book, error) { return d.broker.WithPolicy(p.Policy) }); err != nil {
		return api.Priorities{}, err
	}
	return d.Priorities(ctx)
}
