package integration_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

// natMesh is a mesh with two NAT gateways and o2o-controller. A connection that changes gateway in it is reset.
type natMesh struct {
	*lab.Lab
	t          *testing.T
	controller lab.Controller
	streams    []*lab.Stream
}

func startNATMesh(t *testing.T, change func(*lab.Topology), config string) *natMesh {
	topology := lab.SixRouters(lab.Hybrid, lab.Uplink{NAT: true}, lab.Uplink{NAT: true})
	topology.Validity = time.Minute // so that no repair here is OLSR's
	change(&topology)
	m := &natMesh{Lab: labtest.Start(t, topology), t: t}
	if !strings.Contains(config, "gateways:") {
		config = topology.Balanced() + config
	}
	var err error
	m.controller, err = m.Node("r3").StartController(config)
	labtest.Must(t, err)
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	return m
}

// open opens a connection to a new server, which must get the named gateway if there is a name.
func (m *natMesh) open(gateway string) *lab.Stream {
	m.t.Helper()
	server, err := m.NewServer()
	labtest.Must(m.t, err)
	s, err := m.Node("pc").Dial(server)
	labtest.Must(m.t, err)
	m.t.Cleanup(s.Close)
	if m.streams = append(m.streams, s); gateway != "" && s.Gateway.Name != gateway {
		status, _ := m.controller.Status()
		m.t.Fatalf("connection %d left by %s, want %s; the gateways are %+v", len(m.streams), s.Gateway.Name, gateway, status.Gateways)
	}
	return s
}

// intact probes every connection twice: the second byte is sent only if the first was not answered by a reset.
func (m *natMesh) intact(when string) {
	m.t.Helper()
	for i, s := range append(m.streams, m.streams...) {
		if err := s.Probe(labtest.Patience); err != nil {
			m.t.Fatalf("%s: connection %d: %v", when, i%len(m.streams)+1, err)
		}
	}
}

func (m *natMesh) await(what string, ok func(api.Status) bool) {
	m.t.Helper()
	labtest.Must(m.t, m.controller.WaitStatus(labtest.Patience, what, ok))
}

func TestControllerKeepsConnections(t *testing.T) {
	m := startNATMesh(t, func(*lab.Topology) {}, "")
	m.open("gw1")
	far := m.open("gw2")

	labtest.Must(t, m.controller.Kill())
	_, err := m.Node("r1").WaitMode(lab.Emergency, labtest.Patience)
	labtest.Must(t, err)
	m.open("gw1")
	m.intact("in an outage")
	labtest.Must(t, m.controller.Start())
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	m.intact("after a restart")
	m.await("two flows on gw1 and one on gw2", func(s api.Status) bool { return s.Gateways[0].Flows == 2 && s.Gateways[1].Flows == 1 })

	// It is gw2's turn, but the agents give up waiting and send this connection by OLSR.
	labtest.Must(t, m.controller.Freeze())
	m.open("gw1")
	labtest.Must(t, m.controller.Thaw())
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	m.intact("after a late packet")

	// Both directions of the flow through gw2 run r1 - r2 - r4, and OLSR has a minute's faith in that link.
	ping, err := m.Node("pc").StartPing(far.Server, 10*time.Millisecond)
	labtest.Must(t, err)
	defer ping.Stop()
	labtest.Must(t, ping.WaitReplies(10, labtest.Patience))
	labtest.Must(t, m.Cut("r2", "r4"))
	m.await("the link's failure", func(s api.Status) bool { return s.LinksDown == 1 })
	labtest.Must(t, ping.WaitReplies(10, labtest.Patience))
	m.intact("after a link failed")
}

func TestControllerWithSmallTablesAndLegacyRouters(t *testing.T) {
	m := startNATMesh(t, func(topology *lab.Topology) {
		topology.Options["tcam_size"] = "12"                                    // room for one diversion and its trial
		topology.Nodes[0].Kind, topology.Nodes[5].Kind = lab.Legacy, lab.Legacy // r1 and gw2
		// The greater capacity makes up for the unseen client that a legacy gateway is taken to have.
	}, "idle: 2s\nsticky: false\ngateways: [{address: 10.0.0.6, capacity: 2}]")
	m.open("gw1")
	m.open("gw2")
	for range 16 {
		m.open("")
	}
	m.intact("with full tables")
	m.await("all rules to expire", func(s api.Status) bool { return s.ActiveFlows == 0 })
	labtest.Eventually(t, "only an idle router's rules to be left", func() error {
		s, err := m.Node("r2").Status()
		if err == nil && s.TCAM.Used != 3 {
			err = fmt.Errorf("r2 has %d rules", s.TCAM.Used)
		}
		return err
	})
	m.intact("after a silence")
}
