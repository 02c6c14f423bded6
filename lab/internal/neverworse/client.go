package neverworse

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"o2o/lab"
)

// A round of traffic: the clients join, each opens its connections, and then their transfers are measured together.
const (
	rounds       = 2
	fetchEvery   = 80 * time.Millisecond
	measureFrom  = lab.LatestJoin + 1500*time.Millisecond
	measureFor   = 3 * time.Second
	answerWithin = 3500 * time.Millisecond // time for TCP's third try
	speakEvery   = 200 * time.Millisecond
)

const (
	webPort = 80
	// mailPort is what filtering uplinks block in drawn meshes.
	mailPort = 25
	// pageSize takes packets of full size, both ways.
	pageSize  = 1600
	querySize = 64
	// servers is how many addresses the Internet has. Each has its own queue on a fair uplink; the first take a client's transfers each.
	servers = 15
)

// An attempt is one connection, and what became of it.
type attempt struct {
	// held tells a connection that has to last from a short exchange, and busy that it speaks while OLSR changes its routes.
	held, busy bool
	// counted is whether its gateway counts among the client's public addresses.
	counted bool
	round   int

	opened  bool
	err     error  // nil if it was completed, or lasted
	gateway string // whose NAT address the server saw, if any
}

// A record is what one client has met in one twin.
type record struct {
	attempts map[string]attempt
	goodput  [rounds]lab.Rate
	uplink   [rounds]string // the gateway that carried its transfer
	// wavered is whether OLSR's own routes led it to another NAT gateway between the rounds, if only for a moment.
	wavered bool
}

// A client plays the traffic of one host in one twin.
type client struct {
	lab.TrialClient
	twin *twin
	host *lab.Node
	bulk netip.Addr // the server of its transfers

	mu sync.Mutex
	record
	transfer *lab.Transfer
}

func (c *client) note(name string, a attempt, conn *lab.Conn) {
	if conn != nil {
		if g := c.twin.GatewayOf(conn.Public); g != nil {
			a.gateway = g.Name
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.attempts[fmt.Sprintf("round %d: %s", a.round+1, name)] = a
}

// firstRound is the one in which the client joins.
func (c *client) firstRound() int {
	if c.Late {
		return 1
	}
	return 0
}

// play starts the client's connections of a round, one after the other. The twin waits for their ends.
func (c *client) play(round int) {
	w := c.twin
	start := func(f func()) {
		w.exchanges.Go(f)
		time.Sleep(fetchEvery)
	}
	if round == c.firstRound() {
		time.Sleep(c.Joins)
	}
	// The second round meets servers that are known, and new ones.
	sites := w.servers[lab.MaxTrialClients+3*round:][:6]
	start(func() { c.fetch(round, "udp", netip.AddrPortFrom(sites[0], webPort), true) })
	start(func() { c.startTransfer(round) })
	if round == 0 {
		w.held.Go(func() { c.hold("tcp", sites[0], false) })
		w.held.Go(func() { c.hold("tcp", sites[1], true) })
		w.held.Go(func() { c.hold("udp", sites[2], true) })
		if c.Peer != "" {
			w.held.Go(func() { c.hold("tcp", w.Node(c.Peer).Addr(), true) })
		}
	}
	for _, site := range sites {
		start(func() { c.fetch(round, "tcp", netip.AddrPortFrom(site, webPort), true) })
	}
	start(func() { c.fetch(round, "udp", netip.AddrPortFrom(sites[5], webPort), true) })
	// What only some gateways reach may need another public address.
	for _, to := range c.specialServers(sites[3]) {
		w.exchanges.Go(func() { c.fetch(round, "tcp", to, false) })
		w.exchanges.Go(func() { c.fetch(round, "udp", to, false) })
	}
}

func (c *client) specialServers(site netip.Addr) map[string]netip.AddrPort {
	special := map[string]netip.AddrPort{}
	if c.Peer != "" {
		special["peer"] = netip.AddrPortFrom(c.twin.Node(c.Peer).Addr(), webPort)
	}
	for _, g := range c.twin.gateways {
		if port := g.Uplink.BlockedPort; port != 0 && port != webPort {
			special[fmt.Sprint(port)] = netip.AddrPortFrom(site, uint16(port))
		}
		if g.Uplink.Private.IsValid() {
			special[g.Name] = netip.AddrPortFrom(g.Uplink.Private, webPort)
		}
	}
	return special
}

// open opens a connection and has it answered once.
func (c *client) open(a *attempt, network string, to netip.AddrPort) (conn *lab.Conn) {
	deadline, size := time.Now().Add(answerWithin), pageSize
	if network == "udp" {
		size = querySize
	}
	if conn, a.err = c.host.Connect(network, to, answerWithin); a.err == nil {
		a.err = conn.Echo(size, time.Until(deadline))
		a.opened = network == "tcp" || a.err == nil
	}
	return conn
}

func (c *client) fetch(round int, network string, to netip.AddrPort, counted bool) {
	a := attempt{round: round, counted: counted}
	conn := c.open(&a, network, to)
	if conn != nil {
		conn.Close()
	}
	c.note(fmt.Sprintf("%s to %s", network, to), a, conn)
}

// hold keeps a connection from the first round into the second. Unless it is busy, it is quiet in between.
func (c *client) hold(network string, server netip.Addr, busy bool) {
	a, name := attempt{held: true, busy: busy}, "quiet"
	if busy {
		name = "busy"
	}
	conn := c.open(&a, network, netip.AddrPortFrom(server, webPort))
	if conn != nil {
		defer conn.Close()
	}
	if a.err == nil {
		a.err = c.keep(conn, busy)
	}
	c.note(fmt.Sprintf("%s %s to %s", name, network, server), a, conn)
}

func (c *client) keep(conn *lab.Conn, busy bool) error {
	// That outlasts any change of OLSR's routes, and TCP's backing off meanwhile.
	const stallsFor = 15 * time.Second
	public, speak := conn.Public, time.NewTicker(speakEvery)
	defer speak.Stop()
	if !busy {
		speak.Stop()
	}
	for last := false; !last; {
		timeout := stallsFor
		select {
		case <-speak.C:
		case <-c.twin.lastWord:
			last, timeout = true, answerWithin
		}
		if err := conn.Echo(querySize, timeout); err != nil {
			return err
		}
		if conn.Public != public && (c.twin.GatewayOf(public) != nil || c.twin.GatewayOf(conn.Public) != nil) {
			return fmt.Errorf("its public address changed from %s to %s", public, conn.Public)
		}
	}
	return nil
}

func (c *client) startTransfer(round int) {
	transfer, err := c.host.StartTransfer(netip.AddrPortFrom(c.bulk, webPort), c.Upload, answerWithin)
	c.note("the transfer", attempt{round: round, held: true, opened: err == nil, err: err}, nil)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfer = transfer
}

// A reading is how far a transfer has come, and how much of its server's traffic each gateway has carried.
type reading struct {
	at      time.Time
	open    bool
	bytes   uint64
	broken  error
	carried []uint64
}

func (c *client) read() (r reading, err error) {
	c.mu.Lock()
	if r.at, r.open = time.Now(), c.transfer != nil; r.open {
		r.bytes, r.broken = c.transfer.Progress()
	}
	c.mu.Unlock()
	for _, g := range c.twin.gateways {
		bytes, carriedErr := g.Carried(c.bulk)
		r.carried, err = append(r.carried, bytes), errors.Join(err, carriedErr)
	}
	return r, err
}

// measure notes the transfer's goodput and its uplink from now on.
func (c *client) measure(round int) error {
	first, firstErr := c.read()
	time.Sleep(measureFor)
	last, lastErr := c.read()
	c.goodput[round] = lab.Rate(8 * float64(last.bytes-first.bytes) / last.at.Sub(first.at).Seconds())
	var most uint64
	for i, g := range c.twin.gateways {
		if carried := last.carried[i] - first.carried[i]; carried > most {
			most, c.uplink[round] = carried, g.Name
		}
	}
	if last.open {
		a := attempt{round: round, held: true, opened: true, err: last.broken, counted: most > 0}
		if a.counted && c.twin.Node(c.uplink[round]).Uplink.NAT {
			a.gateway = c.uplink[round]
		}
		c.note("the transfer", a, nil)
	}
	return errors.Join(firstErr, lastErr)
}

func (c *client) endTransfer() {
	if c.transfer != nil {
		c.transfer.Close()
		c.transfer = nil
	}
}
