package controller

import (
	"context"

	"o2o/controller/api"
)

// source answers the API.
type source struct{ c *Controller }

func (s source) Routes() []api.Route { return s.c.routes }

func (s source) Origins() (origins []string) {
	for _, text := range s.c.cfg.Origins {
		origins = append(origins, originOf(text))
	}
	return origins
}

func (s source) Status(ctx context.Context) (api.Status, error) {
	return call(ctx, s.c, func() api.Status {
		status := s.c.island.Status()
		status.Version, status.Started, status.Topology = s.c.version, s.c.started, s.c.topology
		status.TopologyNotes = s.c.topologyNotes
		status.Warnings = append(status.Warnings, s.c.unmatched...)
		return status
	})
}

func (s source) Nodes(ctx context.Context) ([]api.Node, error) {
	return call(ctx, s.c, s.c.island.Nodes)
}

func (s source) Links(ctx context.Context) ([]api.Link, error) {
	return call(ctx, s.c, s.c.island.Links)
}

func (s source) Flows(ctx context.Context, limit int) ([]api.Flow, error) {
	return call(ctx, s.c, func() []api.Flow { return s.c.island.Flows(limit) })
}

func (s source) Traffic(ctx context.Context, limit int) ([]api.Stream, error) {
	return call(ctx, s.c, func() []api.Stream { return s.c.island.Monitor.Traffic(limit) })
}

func (s source) History(ctx context.Context, limit int) ([]api.Sample, error) {
	return call(ctx, s.c, func() []api.Sample { return s.c.island.Monitor.History(limit) })
}

func (s source) Events(_ context.Context, limit int) ([]api.Event, error) {
	return s.c.journal.latest(limit), nil
}
