package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"

	"o2o/controller/api"
)

// Nodes returns the routers as the controller sees them.
func (c Controller) Nodes() ([]api.Node, error) { return listFrom[api.Node](c, "nodes") }

// Flows returns the controller's active flows.
func (c Controller) Flows() ([]api.Flow, error) { return listFrom[api.Flow](c, "flows") }

// listFrom reads a list from the API, at its default address on the controller's node.
func listFrom[T api.Node | api.Flow](c Controller, name string) (list []T, err error) {
	dial := func(ctx context.Context, network, addr string) (conn net.Conn, err error) {
		err = c.node.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, addr)
			return err
		})
		return conn, err
	}
	client := http.Client{Timeout: connectTimeout, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	resp, err := client.Get("http://127.0.0.1:8653/api/v1/" + name)
	if err == nil {
		defer resp.Body.Close()
		err = json.NewDecoder(resp.Body).Decode(&list)
	}
	if err != nil {
		return nil, fmt.Errorf("ask %s for its %s: %w", c, name, err)
	}
	return list, nil
}
