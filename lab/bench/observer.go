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

// rules returns the selected rules as sorted text, without their counters.
func (o *observer) rules(which openflow.FlowStatsRequest) ([]string, error) {
	if err := errors.Join(o.conn.SetDeadline(time.Now().Add(patience)), openflow.Write(o.conn, 1, which)); err != nil {
		return nil, err
	}
	var rules []string
	for {
		frame, err := openflow.ReadFrame(o.in)
		if err != nil {
			return nil, err
		}
		message, err := openflow.Decode(frame)
		switch m := message.(type) {
		case openflow.EchoRequest:
			err = openflow.Write(o.conn, frame.XID(), openflow.EchoReply(m))
		case openflow.Error:
			err = m.Fault
		case openflow.Multipart:
			var flows []openflow.FlowStats
			flows, err = m.Flows()
			for _, f := range flows {
				rules = append(rules, fmt.Sprint(f.Match, " ", f.Does()))
			}
			if !m.More {
				slices.Sort(rules)
				return rules, err
			}
		}
		if err != nil {
			return nil, err
		}
	}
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
