package status

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

const (
	// A client that has a call to make binds its own end to a name with this prefix. So the
	// server knows at once whether to read, and a client that only reads never waits.
	callerPrefix = "@o2o-call-"

	maxCalls   = 8
	maxCall    = 16 << 10
	callWithin = 10 * time.Second
)

// ErrNotPassed marks the failure of a call that no controller has seen.
var ErrNotPassed = errors.New("the request was not made")

type notPassed struct{ error }

func (notPassed) Is(target error) bool { return target == ErrNotPassed }

// NotPassed marks err as ErrNotPassed, and leaves its text alone.
func NotPassed(err error) error { return notPassed{err} }

// A callResult has the controller's answer or a problem.
type callResult struct {
	Answer    json.RawMessage `json:"answer,omitempty"`
	Problem   string          `json:"problem,omitempty"`
	NotPassed bool            `json:"not_passed,omitempty"`
}

func isCaller(conn net.Conn) bool {
	addr, _ := conn.RemoteAddr().(*net.UnixAddr)
	return addr != nil && strings.HasPrefix(addr.Name, callerPrefix)
}

// serveCall reads a document up to the end of the client's stream.
func (s *Server) serveCall(ctx context.Context, conn net.Conn, pending chan struct{}) {
	defer conn.Close()
	var result callResult
	var err error
	select {
	case pending <- struct{}{}:
		result.Answer, err = s.passCall(ctx, conn)
		<-pending
	default:
		err = NotPassed(fmt.Errorf("%d other requests are waiting for the controller; try again", maxCalls))
	}
	if err != nil {
		result = callResult{Problem: err.Error(), NotPassed: errors.Is(err, ErrNotPassed)}
	}
	_ = conn.SetWriteDeadline(time.Now().Add(exchangeWithin))
	_ = json.NewEncoder(conn).Encode(result) // the client sees a cut-off reply
}

func (s *Server) passCall(ctx context.Context, conn net.Conn) ([]byte, error) {
	_ = conn.SetReadDeadline(time.Now().Add(exchangeWithin))
	body, err := io.ReadAll(io.LimitReader(conn, maxCall+1))
	switch {
	case len(body) > maxCall:
		return nil, NotPassed(fmt.Errorf("the request is longer than %d bytes", maxCall))
	case err != nil || !json.Valid(body):
		return nil, NotPassed(errors.New("the request is not a whole JSON document"))
	}
	ctx, cancel := context.WithTimeout(ctx, callWithin)
	defer cancel()
	answer, err := s.Calls(ctx, body)
	if err == nil && !json.Valid(answer) {
		err = errors.New("the controller's answer is not JSON")
	}
	return answer, err
}

// Call has the agent pass a JSON document to its controller, and returns the controller's answer.
func Call(ctx context.Context, socket string, body []byte) ([]byte, error) {
	conn, err := dial(ctx, socket, &net.UnixAddr{Net: "unix", Name: callerPrefix + rand.Text()})
	if err != nil {
		return nil, NotPassed(err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(callWithin + exchangeWithin))
	// An agent that refuses may not read to the end. Its reply says why.
	_, _ = conn.Write(body)
	_ = conn.CloseWrite()
	var result callResult
	switch err := json.NewDecoder(io.LimitReader(conn, maxReply)).Decode(&result); {
	case err != nil:
		return nil, fmt.Errorf("the agent does not answer on %s: %w", socket, err)
	case result.NotPassed:
		return nil, NotPassed(errors.New(result.Problem))
	case result.Problem != "":
		return nil, errors.New(result.Problem)
	case result.Answer == nil: // it has sent its status
		return nil, NotPassed(errors.New("the running agent is too old to take requests; restart it"))
	}
	return result.Answer, nil
}
