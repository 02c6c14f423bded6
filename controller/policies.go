package controller

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"sync"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/policy"
	"o2o/controller/internal/store"
	"o2o/internal/yamlfile"
)

const (
	// readEvery is the time between two reads of the policy file, which must agree.
	readEvery = 250 * time.Millisecond
	// maxPushes is how many push commands run at once.
	maxPushes = 4
)

// CheckPolicies returns how many policies a file has. Errors start with its name and a line.
func CheckPolicies(d api.PolicyDraft) (int, error) {
	policies, err := policy.Parse(d.Name, d.Text)
	return len(policies), err
}

// policyService is the I/O of a policy.Service: its file, its disk, its push command and its API.
type policyService struct {
	c      *Controller
	cfg    PolicyConfig
	book   store.File[policy.Book]
	pushes chan struct{} // one for each that runs

	// These belong to the loop.
	service *policy.Service
	fault   string
	errands []errand
	wake    chan struct{}
}

// An errand runs outside the loop, and returns what is to follow inside.
type errand func(context.Context) func()

func (c *Controller) addPolicyService() error {
	p := &policyService{
		c: c, cfg: c.cfg.Policies, book: store.File[policy.Book]{Path: c.dataFile("aliases.json")},
		pushes: make(chan struct{}, maxPushes), wake: make(chan struct{}, 1),
	}
	c.routes = append(c.routes, api.PlannerRoutes(p)...)
	if p.cfg.File == "" { // it can still plan a first file
		p.service = policy.New(c.island.Engine, p.cfg.settings(c.cfg.Idle), policy.Book{}, p, c.log)
		return nil
	}
	book, err := p.book.Load()
	if err != nil {
		return err
	}
	if err := book.Check(); err != nil {
		return fmt.Errorf("%s: %w; mend or remove it", p.book.Path, err)
	}
	p.service = policy.New(c.island.Engine, p.cfg.settings(c.cfg.Idle), book, p, c.log)
	c.island.Add(p.service)
	c.tasks = append(c.tasks, p.followFile, p.runErrands)
	return nil
}

// inLoop runs f in the loop, unless the controller is stopping.
func (p *policyService) inLoop(ctx context.Context, f func()) {
	_, _ = call(ctx, p.c, func() bool { f(); return true })
}

// followFile takes the file whenever it has changed and then stayed the same for a moment.
func (p *policyService) followFile(ctx context.Context) error {
	tick := time.NewTicker(readEvery)
	defer tick.Stop()
	var last []byte
	var lastFault string
	for agreed := -1; ; agreed++ {
		text, err := yamlfile.Read(p.cfg.File)
		if fault := fmt.Sprint(err); fault != lastFault || !bytes.Equal(text, last) {
			last, lastFault, agreed = text, fault, 0
		}
		if agreed == 1 {
			var policies []policy.Policy
			if err == nil {
				policies, err = policy.Parse(p.cfg.File, text)
			}
			p.inLoop(ctx, func() { p.take(policies, err) })
		}
		select {
		case <-tick.C:
			agreed = min(agreed, 1)
		case <-ctx.Done():
			return nil
		}
	}
}

func (p *policyService) take(policies []policy.Policy, err error) {
	if p.fault = ""; err != nil {
		p.fault = err.Error()
		p.c.log.WithError(err).Warn("cannot take the policy file; the policies stay as they are")
		return
	}
	p.c.log.WithField("policies", len(policies)).Info("policy file read")
	p.service.Set(time.Now(), policies)
}

func (p *policyService) send(e errand) {
	p.errands = append(p.errands, e)
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *policyService) runErrands(ctx context.Context) error {
	var running sync.WaitGroup
	defer running.Wait()
	for {
		select {
		case <-p.wake:
		case <-ctx.Done():
			return nil
		}
		var errands []errand
		p.inLoop(ctx, func() { errands, p.errands = p.errands, nil })
		for _, e := range errands {
			running.Go(func() { p.inLoop(ctx, e(ctx)) })
		}
	}
}

func (p *policyService) Save(b policy.Book, done func(error)) {
	p.send(func(context.Context) func() {
		err := p.book.Save(b)
		return func() { done(err) }
	})
}

func (p *policyService) Push(j policy.Job, done func(policy.Result)) {
	p.send(func(ctx context.Context) func() {
		p.pushes <- struct{}{} // once ctx has ended, each gives way at once
		defer func() { <-p.pushes }()
		pusher := policy.Pusher{Command: p.cfg.Push, Timeout: p.cfg.PushTimeout}
		result := j.Do(func(r policy.Route) error { return pusher.Change(ctx, r) })
		return func() { done(result) }
	})
}

func (p *policyService) Policies(ctx context.Context) (api.Policies, error) {
	return call(ctx, p.c, func() api.Policies {
		status := p.service.Status()
		status.File, status.Error = p.cfg.File, p.fault
		return status
	})
}

func (p *policyService) PlanPolicies(ctx context.Context, d api.PolicyDraft) (api.PolicyPlan, error) {
	policies, err := policy.Parse(d.Name, d.Text)
	if err != nil {
		return api.PolicyPlan{}, api.Refuse(http.StatusBadRequest, "%v", err)
	}
	return call(ctx, p.c, func() api.PolicyPlan { return p.service.Plan(policies) })
}
