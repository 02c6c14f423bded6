package kept

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"time"

	"o2o/lab"
)

// controllerAddr is where a controller serves its page by default. Nothing else in a lab can be reached from the host.
const controllerAddr = "127.0.0.1:8653"

// dialController connects to the controller on the named node or, with no name, on the first node that has one.
func dialController(l *lab.Lab, name string) (conn net.Conn, found *lab.Node, err error) {
	nodes, where, hint := l.Nodes, "any node", "NODE"
	if name != "" {
		n, err := l.Lookup(name)
		if err != nil {
			return nil, nil, err
		}
		nodes, where, hint = []*lab.Node{n}, name, name
	}
	for _, n := range nodes {
		if n.Do(func() (err error) {
			conn, err = (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "tcp", controllerAddr)
			return err
		}) == nil {
			return conn, n, nil
		}
	}
	return nil, nil, fmt.Errorf("no controller listens on %s of %s; start one with: o2o-lab exec %s o2o-controller run", controllerAddr, where, hint)
}

// tunnel answers verbPage: after the reply, the client's connection is one to the controller.
func tunnel(client net.Conn, l *lab.Lab, node string) {
	server, n, err := dialController(l, node)
	if err != nil {
		_ = json.NewEncoder(client).Encode(reply{Error: err.Error()}) // a client that has left needs no answer
		return
	}
	defer func() { _ = server.Close() }()
	if errors.Join(json.NewEncoder(client).Encode(reply{Text: n.Name}), client.SetDeadline(time.Time{})) != nil {
		return
	}
	ended := make(chan struct{}, 2)
	for _, way := range [][2]net.Conn{{server, client}, {client, server}} {
		go func() {
			_, _ = io.Copy(way[0], way[1]) // either side sees a failure as the end of its connection
			ended <- struct{}{}
		}()
	}
	<-ended
}

// FindController returns the node whose controller ServePage would show now.
func (c *Client) FindController(node string) (string, error) {
	rep, err := c.call(request{Verb: verbPage, Node: node})
	return rep.Text, err
}

// ServePage passes HTTP requests on to the controller on a node, or with no node to the first that is found.
// It returns when ctx or the lab ends.
func (c *Client) ServePage(ctx context.Context, listener net.Listener, node string) error {
	server := &http.Server{ReadHeaderTimeout: requestTimeout, Handler: &httputil.ReverseProxy{
		// The Host header stays the browser's, since the controller's defences against other sites go by it.
		Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", controllerAddr },
		Transport: &http.Transport{IdleConnTimeout: 5 * time.Second, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			conn, _, err := c.open(ctx, request{Verb: verbPage, Node: node})
			return conn, err
		}},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}}
	defer func() { _ = server.Close() }()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	for c.running() {
		select {
		case err := <-failed:
			return err
		case <-ctx.Done():
			return nil
		case <-time.After(500 * time.Millisecond):
		}
	}
	return nil
}
