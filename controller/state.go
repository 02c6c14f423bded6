package controller

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"o2o/controller/internal/island"
	"o2o/controller/internal/store"
)

// restore reads the state file, and writes it at once to show that it can be.
func (c *Controller) restore() error {
	if c.cfg.State == "" {
		return nil
	}
	data, err := os.ReadFile(c.cfg.State)
	if err == nil {
		var memory island.Memory
		if err := json.Unmarshal(data, &memory); err != nil || memory.Saved.IsZero() {
			return fmt.Errorf("%s is not a state file of o2o-controller; remove it or name another", c.cfg.State)
		}
		c.island.Restore(time.Now(), memory)
	} else if !errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("read the state: %w", err)
	}
	return c.save(c.island.Memory(time.Now()))
}

// saveRegularly saves as often as rules can expire, so that after a crash a flow is in the file or still on its routers.
func (c *Controller) saveRegularly(ctx context.Context) error {
	if c.cfg.State == "" {
		return nil
	}
	tick := time.NewTicker(c.cfg.Idle)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-tick.C:
		case <-ctx.Done():
			return nil
		}
		if memory, stopped := call(ctx, c, func() island.Memory { return c.island.Memory(time.Now()) }); stopped == nil {
			err := c.save(memory)
			if err != nil && !failing {
				c.log.WithError(err).Warn("a restart may break quiet connections")
			}
			failing = err != nil
		}
	}
}

func (c *Controller) save(memory island.Memory) error {
	if c.cfg.State == "" {
		return nil
	}
	return store.Write(c.cfg.State, memory)
}
