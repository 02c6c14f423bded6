package controller

import (
	"context"
	"time"

	"o2o/olsr/info"
)

const (
	// minPause keeps requests further apart than jsoninfo's cache of one second lasts.
	minPause = 1100 * time.Millisecond
	// eagerPolls follow a router's connecting, since OLSR's news of it may be a little behind.
	eagerPolls = 3
)

// pollTopology keeps the topology current, and closes tried after the first attempt.
func (c *Controller) pollTopology(ctx context.Context, tried chan<- struct{}) error {
	c.fetchTopology(ctx)
	close(tried)
	for eager := 0; ; eager = max(0, eager-1) {
		last := time.Now()
		if eager == 0 {
			select {
			case <-c.refresh:
				eager = eagerPolls
			case <-time.After(c.cfg.Poll):
			case <-ctx.Done():
			}
		}
		select {
		case <-time.After(time.Until(last.Add(min(minPause, c.cfg.Poll)))):
			c.fetchTopology(ctx)
		case <-ctx.Done():
			return nil
		}
	}
}

func (c *Controller) fetchTopology(ctx context.Context) {
	graph, err := info.Fetch(ctx, c.cfg.Topology)
	if ctx.Err() != nil {
		return
	}
	select {
	case c.calls <- func() { c.setTopology(graph, err) }:
	case <-ctx.Done():
	}
}

func (c *Controller) setTopology(graph info.Graph, err error) {
	t := &c.topology
	if err != nil {
		if t.Error == "" {
			c.log.WithError(err).Warn("cannot read the topology; keeping the last one, if any")
		}
		t.Error = err.Error()
		return
	}
	if t.Error != "" || t.Updated.IsZero() {
		c.log.WithField("nodes", len(graph.Nodes)).Info("topology read")
	}
	t.Updated, t.Error = time.Now(), ""
	c.topologyNotes, graph.Notes = graph.Notes, nil // a change in them alone needs no new plans
	c.unmatched = c.cfg.unmatched(graph)
	c.island.SetTopology(t.Updated, graph)
}
