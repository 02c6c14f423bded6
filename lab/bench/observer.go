package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"o2o/ovs/openflow"
)

// The tables of the agent's pipeline that the benchmarks look at.
const (
	tableGate = 2
	tableSRAM = 5
)

// observer reads a switch's rules on a connection of its own, so a timing does not rest on the agent's word.
type observer struct {
	conn net.Conn
	in   *bufio.Reader
}

func observe(socket string) (*observer, error) {
	conn, err := new(net.Dialer).DialContext(context.Background(), "unix", socket)
	if err != nil {
		return nil, err
	}
	if err := openflow.Write(conn, 0, openflow.Hello{}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &observer{conn, bufio.NewReader(conn)}, nil
}

func (o *observer) close() error { return o.conn.Close() }

// ask sends a request, and gives each part of the reply to read.
func (o *observer) ask(request openflow.Message, read func(openflow.Multipart) error) error {
	if err := errors.Join(o.conn.SetDeadline(time.Now().Add(patience)), openflow.Write(o.conn, 1, request)); err != nil {
		return err
	}
	for {
		frame, err := openflow.ReadFrame(o.in)
		if err != nil {
			return err
		}
		message, err := openflow.Decode(frame)
		switch m := message.(type) {
		case openflow.EchoRequest:
			err = openflow.Write(o.conn, frame.XID(), openflow.EchoReply(m))
		case openflow.Error:
			err = m.Fault
		case openflow.Multipart:
			if err = read(m); !m.More {
				return err
			}
		}
		if err != nil {
			return err
		}
	}
}

// rules returns the selected rules as sorted text, without their counters.
func (o *observer) rules(which openflow.FlowStatsRequest) (rules []string, err error) {
	err = o.ask(which, func(m openflow.Multipart) error {
		flows, err := m.Flows()
		for _, f := range flows {
			rules = append(rules, fmt.Sprint(f.Match, " ", f.Does()))
		}
		return err
	})
	slices.Sort(rules)
	return rules, err
}

// timeChange returns the time from the start of cause until the selected rules are seen to differ.
func (o *observer) timeChange(which openflow.FlowStatsRequest, pause time.Duration, cause func() error) (time.Duration, error) {
	before, err := o.rules(which)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	if err := cause(); err != nil {
		return 0, err
	}
	for time.Since(start) < patience {
		if now, err := o.rules(which); err != nil || !slices.Equal(now, before) {
			return time.Since(start), err
		}
		time.Sleep(pause)
	}
	return 0, fmt.Errorf("still %q after %s", before, patience)
}
