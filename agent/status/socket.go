package status

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

const (
	// exchangeWithin bounds one request on either side.
	exchangeWithin = 5 * time.Second
	maxClients     = 8
	maxReply       = 4 << 20
)

// A Server writes the status, as JSON, to whoever connects. It reads only from clients of Call.
type Server struct {
	// Calls, if set before Serve, returns the controller's answer to a document.
	Calls    func(ctx context.Context, body []byte) ([]byte, error)
	listener net.Listener
}

// Listen creates the socket, for the owner only. It replaces one that a dead
// agent left, and refuses if an agent answers there.
func Listen(path string) (*Server, error) {
	if conn, err := net.DialTimeout("unix", path, exchangeWithin); err == nil {
		_ = conn.Close()
		return nil, fmt.Errorf("an agent is already running: it answers on %s", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return nil, fmt.Errorf("option socket: %s exists and is not a socket", path)
	}
	_ = os.Remove(path) // Listen reports what matters
	_ = os.MkdirAll(filepath.Dir(path), 0o755)
	// The mode of the unbound socket becomes the file's, so it is never wider.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) }), err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, fmt.Errorf("open the status socket: %w", err)
	}
	return &Server{listener: listener}, nil
}

// Serve answers until ctx ends, and then removes the socket.
func (s *Server) Serve(ctx context.Context, status func() Status) {
	context.AfterFunc(ctx, func() { _ = s.listener.Close() })
	defer s.listener.Close() // waits for the other call, so that the file is gone on return
	clients, calls := make(chan struct{}, maxClients), make(chan struct{}, maxCalls)
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err != nil {
			select { // out of descriptors, or closed
			case <-ctx.Done():
			case <-time.After(time.Second):
			}
			continue
		}
		if s.Calls != nil && isCaller(conn) {
			go s.serveCall(ctx, conn, calls)
			continue
		}
		clients <- struct{}{}
		go func() {
			defer func() { <-clients }()
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(exchangeWithin))
			now := time.Now()
			_ = json.NewEncoder(conn).Encode(status().onClock(now.Round(0), now)) // the client sees a cut-off reply
		}()
	}
}

// dial connects from the address local, unless that is nil.
func dial(ctx context.Context, socket string, local *net.UnixAddr) (*net.UnixConn, error) {
	conn, err := (&net.Dialer{Timeout: exchangeWithin}).DialUnix(ctx, "unix", local, &net.UnixAddr{Net: "unix", Name: socket})
	if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("only root may read %s", socket)
	}
	if err != nil {
		return nil, fmt.Errorf("the agent is not running (nothing answers on %s), so the router forwards by OLSR alone", socket)
	}
	return conn, nil
}

// Fetch asks the agent that listens on the socket.
func Fetch(ctx context.Context, socket string) (Status, error) {
	conn, err := dial(ctx, socket, nil)
	if err != nil {
		return Status{}, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(exchangeWithin))
	var s Status
	if err := json.NewDecoder(io.LimitReader(conn, maxReply)).Decode(&s); err != nil {
		return Status{}, fmt.Errorf("the agent does not answer on %s: %w", socket, err)
	}
	return s, nil
}
