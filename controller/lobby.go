package controller

import (
	"net"
	"net/netip"
	"slices"
	"sync"
)

// maxWaiting bounds the connections that have yet to show who they are.
const maxWaiting = 512

// A lobby holds connections during their handshake. When it is full, the source with the most of them
// loses its oldest, so a stranger who opens many keeps nobody out but itself.
type lobby struct {
	mu      sync.Mutex
	waiting []visitor // oldest first
	from    map[netip.Addr]int
}

type visitor struct {
	conn   net.Conn
	source netip.Addr
}

func (l *lobby) enter(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.from == nil {
		l.from = map[netip.Addr]int{}
	}
	source, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	l.waiting = append(l.waiting, visitor{conn, source.Addr()})
	l.from[source.Addr()]++
	if len(l.waiting) > maxWaiting {
		worst := slices.MaxFunc(l.waiting, func(a, b visitor) int { return l.from[a.source] - l.from[b.source] })
		_ = worst.conn.Close()
		l.remove(worst.conn)
	}
}

func (l *lobby) leave(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(conn)
}

func (l *lobby) remove(conn net.Conn) {
	i := slices.IndexFunc(l.waiting, func(v visitor) bool { return v.conn == conn })
	if i < 0 {
		return
	}
	source := l.waiting[i].source
	if l.from[source]--; l.from[source] == 0 {
		delete(l.from, source)
	}
	l.waiting = slices.Delete(l.waiting, i, i+1)
}
