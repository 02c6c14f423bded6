package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"time"

	"golang.org/x/net/netutil"

	"o2o/controller/internal/web"
	"o2o/internal/document"
)

const (
	maxClients    = 64
	clientTimeout = 10 * time.Second
	defaultFlows  = 1000
	maxFlows      = 10_000
	maxBody       = 2 << 20
)

// A Source is the running controller. Its methods fail only when ctx ends.
type Source interface {
	Status(ctx context.Context) (Status, error)
	Nodes(ctx context.Context) ([]Node, error)
	Links(ctx context.Context) ([]Link, error)
	Flows(ctx context.Context, limit int) ([]Flow, error)
}

// A Route adds to those that a Source answers.
type Route struct {
	Pattern string // as for http.ServeMux
	Handler http.Handler
	// Public is set for what needs no token, since it says nothing of the mesh.
	Public bool
}

// Serve answers requests on l until ctx ends. Clients off loopback need the token; with none, they are refused.
// A Source that also has the method Routes() []Route gets those served too. One with the
// method Origins() []string names where a reverse proxy shows the page, such as http://mesh.example.
func Serve(ctx context.Context, l net.Listener, s Source, token string) error {
	var more []Route
	if router, ok := s.(interface{ Routes() []Route }); ok {
		more = router.Routes()
	}
	var origins []string
	if proxied, ok := s.(interface{ Origins() []string }); ok {
		origins = proxied.Origins()
	}
	sameOrigin, err := originGuard(origins)
	if err != nil {
		return errors.Join(err, l.Close())
	}
	guarded, all := routes(ctx, s), http.NewServeMux()
	all.Handle("/", guard(token, origins, sameOrigin.Handler(guarded)))
	for _, r := range more {
		if r.Public {
			all.Handle(r.Pattern, r.Handler)
		} else {
			guarded.Handle(r.Pattern, r.Handler)
		}
	}
	server := &http.Server{
		Handler: web.Paced(all), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: clientTimeout, WriteTimeout: clientTimeout, MaxHeaderBytes: 16 << 10,
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(netutil.LimitListener(l, maxClients)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("HTTP API: %w", err)
	}
	return nil
}

func routes(ctx context.Context, s Source) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metrics(ctx, s))
	mux.Handle("GET /api/v1/status", served(s.Status))
	mux.Handle("GET /api/v1/nodes", served(s.Nodes))
	mux.Handle("GET /api/v1/links", served(s.Links))
	mux.Handle("GET /api/v1/gateways", served(func(ctx context.Context) ([]Gateway, error) {
		status, err := s.Status(ctx)
		return status.Gateways, err
	}))
	mux.Handle("GET /api/v1/flows", limited(s.Flows))
	mux.HandleFunc("GET /", func(w http.ResponseWriter, r *http.Request) {
		fail(w, r, http.StatusNotFound, "there is no such route; try /api/v1/status, /metrics or, for the web page, /")
	})
	return mux
}

// A Refusal is an error with the HTTP status that it gets. Any other error is the controller's own fault.
type Refusal struct {
	Code int
	Why  string
}

func (r *Refusal) Error() string { return r.Why }

// Refuse returns a Refusal.
func Refuse(code int, format string, args ...any) error {
	return &Refusal{code, fmt.Sprintf(format, args...)}
}

// answer serves what get makes of a request.
func answer[T any](get func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := get(r)
		refusal, refused := errors.AsType[*Refusal](err)
		switch {
		case err == nil:
			reply(w, r, http.StatusOK, body)
		case refused:
			fail(w, r, refusal.Code, err.Error())
		case r.Context().Err() != nil:
			fail(w, r, http.StatusServiceUnavailable, "the controller is stopping")
		default:
			fail(w, r, http.StatusInternalServerError, err.Error())
		}
	}
}

func served[T any](get func(context.Context) (T, error)) http.HandlerFunc {
	return answer(func(r *http.Request) (T, error) { return get(r.Context()) })
}

// limited serves a list that ?limit=N cuts short.
func limited[T any](get func(context.Context, int) ([]T, error)) http.HandlerFunc {
	return answer(func(r *http.Request) ([]T, error) {
		query := r.URL.Query()
		if !query.Has("limit") {
			return get(r.Context(), defaultFlows)
		}
		limit, err := strconv.Atoi(query.Get("limit"))
		if err != nil || limit < 1 || limit > maxFlows {
			return nil, Refuse(http.StatusBadRequest, "limit must be a whole number from 1 to %d", maxFlows)
		}
		return get(r.Context(), limit)
	})
}

// order serves a request that has a JSON body.
func order[In, Out any](do func(context.Context, In) (Out, error)) http.HandlerFunc {
	return answer(func(r *http.Request) (out Out, err error) {
		var in In
		body, err := io.ReadAll(http.MaxBytesReader(nil, r.Body, maxBody))
		if err == nil {
			err = decodeStrictly(document.UTF8(body), &in)
		}
		if _, long := errors.AsType[*http.MaxBytesError](err); long {
			return out, Refuse(http.StatusRequestEntityTooLarge, "the body is longer than %d bytes", maxBody)
		} else if err != nil {
			return out, Refuse(http.StatusBadRequest, "the body: %v", err)
		}
		return do(r.Context(), in)
	})
}

func decodeStrictly[T any](text []byte, into *T) error {
	d := json.NewDecoder(bytes.NewReader(text))
	d.DisallowUnknownFields()
	if err := d.Decode(into); err != nil {
		return err
	}
	if len(bytes.TrimSpace(text[d.InputOffset():])) > 0 {
		return errors.New("something follows the document")
	}
	return nil
}

func fail(w http.ResponseWriter, r *http.Request, code int, why string) {
	reply(w, r, code, map[string]string{"error": why})
}

func reply[T any](w http.ResponseWriter, r *http.Request, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	text, err := json.Marshal(body)
	if err != nil {
		fail(w, r, http.StatusInternalServerError, err.Error())
		return
	}
	web.Send(w, r, code, append(text, '\n'))
}
