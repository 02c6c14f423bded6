// Package ovs drives Open vSwitch: it sets up the bridge, and holds the standing
// OpenFlow connection that rules go over.
package ovs

import (
	"bufio"
	"errors"
	"fmt"
	"iter"
	"net"
	"sync"
	"time"

	of "o2o/ovs/openflow"
)

// patience is how long the switch may take over one step. A slow router needs
// seconds to commit a full table.
const patience = 20 * time.Second

// A Conn is an OpenFlow connection to a bridge. One goroutine at a time may use it.
type Conn struct {
	socket  *Socket
	w       *bufio.Writer
	xid     uint32
	replies chan reply
	close   sync.Once
	done    chan struct{}
	err     error // why done was closed
}

type reply struct {
	xid     uint32
	message of.Message
}

// Dial connects to the bridge. If notify is not nil, it gets every port status
// and the removal of every rule that asked for it; it must not block.
func (b Bridge) Dial(notify func(of.Message)) (*Conn, error) {
	var setup []of.Message
	if notify != nil {
		const allPortReasons, allRemovalReasons = 0b111, 0b1111
		setup = []of.Message{of.Async{PortStatus: [2]uint32{allPortReasons}, FlowRemoved: [2]uint32{allRemovalReasons}}, WantEvents}
	}
	socket, err := b.Open(setup...)
	if err != nil {
		return nil, err
	}
	c := &Conn{socket: socket, w: bufio.NewWriterSize(deadlineWriter{socket}, 16<<10), replies: make(chan reply), done: make(chan struct{})}
	go c.read(notify)
	return c, nil
}

type deadlineWriter struct{ net.Conn }

func (w deadlineWriter) Write(b []byte) (int, error) {
	_ = w.SetWriteDeadline(time.Now().Add(patience))
	return w.Conn.Write(b)
}

// Close ends the connection. The rules stay.
func (c *Conn) Close() { c.fail(net.ErrClosed) }

// Done is closed when the connection has ended.
func (c *Conn) Done() <-chan struct{} { return c.done }

func (c *Conn) fail(err error) {
	c.close.Do(func() {
		c.err = fmt.Errorf("connection to Open vSwitch: %w", err)
		close(c.done)
		_ = c.socket.Close()
	})
}

func (c *Conn) read(notify func(of.Message)) {
	for {
		m, xid, err := c.socket.Next()
		if err != nil {
			c.fail(err)
			return
		}
		switch m.(type) {
		case of.EchoRequest: // any message will do for an answer, and a standing Conn is never idle
		case of.PortStatus, of.FlowRemoved, of.PacketIn:
			if notify != nil {
				notify(m)
			}
		default:
			select {
			case c.replies <- reply{xid, m}:
			case <-c.done:
				return
			}
		}
	}
}

// exchange sends messages and a barrier, and passes every reply to each. It
// returns the first error that the switch or each reported.
func (c *Conn) exchange(messages iter.Seq[of.Message], each func(of.Message) error) error {
	c.xid += 2
	xid, barrier := c.xid, c.xid+1
	// Writing runs beside reading: a switch whose replies pile up stops reading.
	written := make(chan struct{})
	go func() {
		defer close(written)
		if err := c.write(xid, messages); err != nil {
			c.fail(err)
		}
	}()
	defer func() { <-written }()

	var first error
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for {
		select {
		case <-c.done:
			return c.err
		case <-timeout.C:
			c.fail(errors.New("no answer in " + patience.String()))
		case r := <-c.replies:
			refusal, refused := r.message.(of.Error)
			switch {
			case r.xid == barrier:
				return first
			case first != nil:
			case refused:
				first = fmt.Errorf("the switch refused a request: %w", refusal.Fault)
			case each != nil:
				first = each(r.message)
			}
		}
	}
}

func (c *Conn) write(xid uint32, messages iter.Seq[of.Message]) error {
	for m := range messages {
		b, err := of.Append(c.w.AvailableBuffer(), xid, m)
		if err != nil {
			return err
		}
		if _, err := c.w.Write(b); err != nil {
			return err
		}
	}
	if err := of.Write(c.w, xid+1, of.Raw{Type: of.TypeBarrierRequest}); err != nil {
		return err
	}
	return c.w.Flush()
}
