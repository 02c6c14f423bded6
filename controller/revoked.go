package controller

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"time"

	"o2o/pki"
)

// rereadRevoked is the time between two reads of the list of revoked certificates.
const rereadRevoked = time.Second

var errRevoked = errors.New("its certificate is revoked")

func (c *Controller) loadRevoked() error {
	if c.cfg.Revoked == "" {
		return nil
	}
	list, err := pki.LoadRevoked(c.cfg.Revoked)
	if err != nil {
		return fmt.Errorf("revoked: %w", err)
	}
	c.revoked.Store(&list)
	return nil
}

func (c *Controller) isRevoked(state tls.ConnectionState) bool {
	list := c.revoked.Load()
	return list != nil && list.Has(state)
}

// followRevoked ends the session of each router that comes onto the list. A list that cannot be read leaves the last one in force.
func (c *Controller) followRevoked(ctx context.Context) error {
	for failed := false; ctx.Err() == nil; {
		select {
		case <-time.After(rereadRevoked):
		case <-ctx.Done():
		}
		err := c.loadRevoked()
		if err != nil && !failed {
			c.log.WithError(err).Warn("cannot read the revoked certificates; keeping the last list")
		}
		failed = err != nil
		_, _ = call(ctx, c, func() bool { // fails only as ctx ends
			for _, s := range c.sessions {
				if secure, isTLS := s.conn.(*tls.Conn); isTLS && c.isRevoked(secure.ConnectionState()) {
					c.end(s, errRevoked)
				}
			}
			return true
		})
	}
	return nil
}
