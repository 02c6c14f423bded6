package ovs

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"time"

	of "o2o/ovs/openflow"
)

// greetWithin is short: a switch that is alive says hello at once.
const greetWithin = 3 * time.Second

// WantEvents is the message without which a management socket gets no
// packet-in, nor any other unsolicited message.
var WantEvents = of.SwitchConfig{MissSendLen: 0xffff}

// A Socket is a bare OpenFlow connection to a bridge, past the hellos.
type Socket struct {
	net.Conn
	r       *bufio.Reader
	version uint8
}

// Open connects to the bridge over OpenFlow 1.3, and applies setup.
func (b Bridge) Open(setup ...of.Message) (*Socket, error) { return b.open(of.Version, setup...) }

// open speaks any version, in those messages that differ from 1.3's in the version alone.
func (b Bridge) open(version uint8, setup ...of.Message) (*Socket, error) {
	conn, err := net.DialTimeout("unix", filepath.Join(b.RunDir, b.Name+".mgmt"), greetWithin)
	if err != nil {
		return nil, err
	}
	s := &Socket{Conn: conn, r: bufio.NewReaderSize(conn, 8<<10), version: version}
	_ = s.SetDeadline(time.Now().Add(greetWithin))
	if err := s.greet(setup); err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("bridge %s, OpenFlow 1.%d: %w", b.Name, version-1, err)
	}
	_ = s.SetDeadline(time.Time{})
	return s, nil
}

func (s *Socket) greet(setup []of.Message) error {
	setup = append(append([]of.Message{of.Raw{Type: of.TypeHello}}, setup...), of.Raw{Type: of.TypeBarrierRequest})
	for _, m := range setup {
		if err := s.send(0, m); err != nil {
			return err
		}
	}
	for {
		switch f, err := of.ReadFrame(s.r); {
		case err != nil:
			return err
		case f.Type() == of.TypeError:
			return errors.New("the switch refused the connection's set-up")
		case f.Type() == of.TypeBarrierReply:
			return nil
		}
	}
}

// Next reads a message and returns it with its transaction id.
func (s *Socket) Next() (of.Message, uint32, error) {
	f, err := of.ReadFrame(s.r)
	if err != nil {
		return nil, 0, err
	}
	f[0] = of.Version
	m, err := of.Decode(f)
	return m, f.XID(), err
}

// Answer replies to an echo request, on a socket that nothing else writes to.
// The switch closes a connection that stays silent for two minutes.
func (s *Socket) Answer(xid uint32, m of.EchoRequest) error { return s.send(xid, of.EchoReply(m)) }

func (s *Socket) send(xid uint32, m of.Message) error {
	frame, err := of.Append(nil, xid, m)
	if err == nil {
		frame[0] = s.version
		_, err = s.Write(frame)
	}
	return err
}

// ContinueOnMiss makes a miss in table go on to the next table, with no rule
// that a controller could see or delete. Only OpenFlow 1.2 and earlier can ask
// for that, and it lasts until ovs-vswitchd stops.
func (b Bridge) ContinueOnMiss(table uint8) error {
	const version12, missContinue = 3, 1
	s, err := b.open(version12, of.TableMod{Table: table, Config: missContinue})
	if err != nil {
		return err
	}
	return s.Close()
}

// Evictions opens a connection that brings a FlowRemoved for each rule that was
// evicted or went with its meter. Open vSwitch tells those only over OpenFlow 1.4.
func (b Bridge) Evictions() (*Socket, error) {
	const version14 = 5
	return b.open(version14, of.Raw{Type: of.TypeSetAsync, Body: []byte{
		0, 1, 0, 8, 0, 0, 0, 0, // no packet-in
		0, 3, 0, 8, 0, 0, 0, 0, // no port status
		0, 5, 0, 8, 0, 0, 0, 0b110000, // flow removed: by meter, by eviction
	}}, WantEvents)
}
