package relay

import (
	"net"
	"sync"
	"time"

	of "o2o/ovs/openflow"
)

// flushWithin bounds the wait for a last message, such as an error, to leave.
const flushWithin = time.Second

// A queue writes messages to a connection without ever blocking their senders.
// They bound it, by looking at its size.
type queue struct {
	conn net.Conn

	mu      sync.Mutex
	filled  sync.Cond
	waiting []byte
	writing int
	closed  bool
}

func newQueue(conn net.Conn) *queue {
	q := &queue{conn: conn}
	q.filled.L = &q.mu
	go q.write()
	return q
}

// put fails only for a message that is too long to encode.
func (q *queue) put(xid uint32, m of.Message) (err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.closed {
		q.waiting, err = of.Append(q.waiting, xid, m)
		q.filled.Signal()
	}
	return err
}

func (q *queue) size() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiting) + q.writing
}

// close closes the connection once what is queued has left.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	_ = q.conn.SetWriteDeadline(time.Now().Add(flushWithin))
	q.filled.Signal()
}

// write closes the connection when it ends, which tells the reader of a failure.
func (q *queue) write() {
	defer q.conn.Close()
	for {
		q.mu.Lock()
		for q.writing = 0; len(q.waiting) == 0 && !q.closed; {
			q.filled.Wait()
		}
		batch := q.waiting
		q.waiting, q.writing = nil, len(batch)
		q.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		if _, err := q.conn.Write(batch); err != nil {
			q.close()
			return
		}
	}
}
