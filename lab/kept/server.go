// Package kept lets other terminals use a lab that one process keeps up.
//
// The keeper listens on a socket in its sandbox's private /run. Clients reach that through /proc,
// which only root may do, so the host gets no file that could be left behind.
package kept

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"regexp"
	"strings"
	"text/tabwriter"
	"time"

	"o2o/lab"
)

const (
	maxRequest     = 4096
	requestTimeout = 2 * time.Minute
)

var namePattern = regexp.MustCompile(`^[A-Za-z0-9_.-]{1,32}$`)

func socketPath(name string) (string, error) {
	if !namePattern.MatchString(name) {
		return "", fmt.Errorf("lab name %q: must be 1 to 32 letters, digits, dots, dashes or underscores", name)
	}
	return "/run/kept-" + name + ".sock", nil
}

type verb string

const (
	verbNodes   verb = "nodes"
	verbEnter   verb = "enter"
	verbLink    verb = "link"
	verbRestore verb = "restore"
	verbRadio   verb = "radio"
	verbPage    verb = "page"
)

type request struct {
	Verb     verb
	Node, To string
	Channel  string
	Loss     float64
	Rate     int64
	Radio    int
	On       bool
}

type reply struct {
	Error string
	Text  string
	Argv  []string
}

func readLine[T request | reply](r io.Reader, into *T) error {
	line, err := bufio.NewReader(r).ReadBytes('\n')
	if err != nil {
		return err
	}
	return json.Unmarshal(line, into)
}

// Listen claims the name inside this sandbox. Requests wait until Serve.
func Listen(ctx context.Context, name string) (net.Listener, error) {
	path, err := socketPath(name)
	if err != nil {
		return nil, err
	}
	return new(net.ListenConfig).Listen(ctx, "unix", path)
}

// Serve answers requests for l until ctx ends.
func Serve(ctx context.Context, listener net.Listener, l *lab.Lab) error {
	defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		go answer(conn, l)
	}
}

func answer(conn net.Conn, l *lab.Lab) {
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(requestTimeout)) // fails only on a closed connection
	var req request
	var rep reply
	err := readLine(io.LimitReader(conn, maxRequest), &req)
	if err == nil && req.Verb == verbPage {
		tunnel(conn, l, req.Node)
		return
	}
	if err == nil {
		rep, err = handle(req, l)
	}
	if err != nil {
		rep.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(rep) // a client that has left needs no answer
}

func handle(req request, l *lab.Lab) (reply, error) {
	if req.Verb == verbNodes {
		return reply{Text: Describe(l)}, nil
	}
	n, err := l.Lookup(req.Node)
	if err != nil {
		return reply{}, err
	}
	switch req.Verb {
	case verbEnter:
		return reply{Argv: n.Enter()}, nil
	case verbLink:
		return reply{}, l.SetLinks(lab.Link{A: req.Node, B: req.To, Channel: req.Channel, Loss: lab.Loss(req.Loss), Rate: lab.Rate(req.Rate)})
	case verbRestore:
		return reply{}, l.Restore(req.Node, req.To)
	case verbRadio:
		return reply{}, n.SetRadio(req.Radio, req.On)
	default:
		return reply{}, fmt.Errorf("the running lab does not know %q; it was started by another version", req.Verb)
	}
}

// Describe returns a table of the lab's nodes.
func Describe(l *lab.Lab) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NODE\tKIND\tADDRESSES\tFILES")
	for _, n := range l.Nodes {
		var addrs []string
		for _, r := range n.Radios {
			addrs = append(addrs, r.Address.String())
		}
		if n.LAN.IsValid() {
			addrs = append(addrs, "lan "+n.LAN.String())
		}
		if n.Uplink != nil {
			addrs = append(addrs, "uplink")
		}
		if n.Address.IsValid() {
			addrs = append(addrs, n.Address.String())
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", n.Name, n.Kind, strings.Join(addrs, ", "), n.Dir)
	}
	_ = w.Flush() // a strings.Builder does not fail
	return b.String()
}
