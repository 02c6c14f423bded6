package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"

	"o2o/controller/api"
)

// Nodes returns the routers as the controller sees them.
func (c Controller) Nodes() ([]api.Node, error) { return Get[[]api.Node](c, "nodes") }

// Flows returns the controller's active flows.
func (c Controller) Flows() ([]api.Flow, error) { return Get[[]api.Flow](c, "flows") }

// Links returns each direction of each link, with its load.
func (c Controller) Links() ([]api.Link, error) { return Get[[]api.Link](c, "links") }

// Traffic returns the streams that the controller measures, fastest first.
func (c Controller) Traffic() ([]api.Stream, error) { return Get[[]api.Stream](c, "traffic") }

// Events returns the end of the controller's log.
func (c Controller) Events() ([]api.Event, error) { return Get[[]api.Event](c, "events") }

// CLI runs o2o-controller on the controller's node and returns its standard output.
func (c Controller) CLI(args ...string) (string, error) { return c.node.Run(c.argv[0], args...) }

// Get reads a route under /api/v1/.
func Get[Out any](c Controller, route string) (Out, error) {
	return ask[Out](c, http.MethodGet, route, nil)
}

// Send makes a request of a route under /api/v1/, with a JSON body. A refusal is an *api.Refusal.
func Send[Out, In any](c Controller, method, route string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return ask[Out](c, method, route, body)
}

// ask finds the API at its default address on the controller's node.
func ask[Out any](c Controller, method, route string, body []byte) (out Out, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("ask %s to %s %s: %w", c, method, route, err)
		}
	}()
	dial := func(ctx context.Context, network, addr string) (conn net.Conn, err error) {
		err = c.node.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, addr)
			return err
		})
		return conn, err
	}
	req, err := http.NewRequestWithContext(context.Background(), method, "http://127.0.0.1:8653/api/v1/"+route, bytes.NewReader(body))
	if err != nil {
		return out, err
	}
	req.Header.Set("Content-Type", "application/json")
	client := http.Client{Timeout: connectTimeout, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if err != nil {
		return out, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		failure := struct{ Error string }{resp.Status}
		_ = json.NewDecoder(resp.Body).Decode(&failure) // else the status has to do
		return out, &api.Refusal{Code: resp.StatusCode, Why: failure.Error}
	}
	err = json.NewDecoder(resp.Body).Decode(&out)
	return out, err
}
