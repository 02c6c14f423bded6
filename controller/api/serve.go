package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/net/netutil"
)

const (
	maxClients    = 64
	clientTimeout = 10 * time.Second
	defaultFlows  = 1000
	maxFlows      = 10_000
)

// A Source is the running controller. Its methods fail only when ctx ends.
type Source interface {
	Status(ctx context.Context) (Status, error)
	Nodes(ctx context.Context) ([]Node, error)
	Links(ctx context.Context) ([]Link, error)
	Flows(ctx context.Context, limit int) ([]Flow, error)
}

// Serve answers requests on l until ctx ends. Clients off loopback need the token; with none, they are refused.
func Serve(ctx context.Context, l net.Listener, s Source, token string) error {
	server := &http.Server{
		Handler: guard(token, routes(ctx, s)), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: clientTimeout, WriteTimeout: clientTimeout, MaxHeaderBytes: 16 << 10,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(l, maxClients)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("HTTP API: %w", err)
	}
	return nil
}

func routes(ctx context.Context, s Source) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics(ctx, s))
	mux.Handle("GET /api/v1/status", document(s.Status))
	mux.Handle("GET /api/v1/nodes", document(s.Nodes))
	mux.Handle("GET /api/v1/links", document(s.Links))
	mux.Handle("GET /api/v1/gateways", document(func(ctx context.Context) ([]Gateway, error) {
		status, err := s.Status(ctx)
		return status.Gateways, err
	}))
	mux.HandleFunc("GET /api/v1/flows", func(w http.ResponseWriter, r *http.Request) {
		limit := defaultFlows
		if query := r.URL.Query(); query.Has("limit") {
			var err error
			if limit, err = strconv.Atoi(query.Get("limit")); err != nil || limit < 1 || limit > maxFlows {
				fail(w, http.StatusBadRequest, fmt.Sprintf("limit must be a whole number from 1 to %d", maxFlows))
				return
			}
		}
		document(func(ctx context.Context) ([]Flow, error) { return s.Flows(ctx, limit) })(w, r)
	})
	mux.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) {
		fail(w, http.StatusNotFound, "there are /metrics and, under /api/v1/, status, nodes, links, gateways and flows")
	})
	return mux
}

func document[T any](get func(context.Context) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if body, err := get(r.Context()); err != nil {
			fail(w, http.StatusServiceUnavailable, "the controller is stopping")
		} else {
			reply(w, http.StatusOK, body)
		}
	}
}

func fail(w http.ResponseWriter, code int, why string) {
	reply(w, code, map[string]string{"error": why})
}

func reply[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has gone
}
