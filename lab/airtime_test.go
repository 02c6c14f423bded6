package lab_test

import (
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

// triangle is a, b and c, which all hear each other. The routes are direct.
func triangle(t *testing.T, airtimeOfB lab.Rate) *lab.Lab {
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static,
		Nodes: []lab.NodeSpec{
			{Name: "a", Kind: lab.Legacy}, {Name: "b", Kind: lab.Legacy, Radios: []lab.Radio{{Airtime: airtimeOfB}}}, {Name: "c", Kind: lab.Legacy},
		},
		Links: lab.Chain("a", "b", "c", "a"),
	})
	for _, pair := range lab.Chain("a", "b", "c", "a") {
		labtest.Must(t, l.Node(pair.A).WaitReach(l.Node(pair.B).Addr(), labtest.Patience))
	}
	return l
}

func stream(t *testing.T, from, to *lab.Node, port uint16, c lab.CBR) (*lab.Sender, *lab.Receiver) {
	t.Helper()
	c.To = netip.AddrPortFrom(to.Addr(), port)
	r, err := to.ListenUDP(c.To)
	labtest.Must(t, err)
	t.Cleanup(r.Close)
	s, err := from.SendUDP(c)
	labtest.Must(t, err)
	t.Cleanup(s.Stop)
	return s, r
}

func TestStreamAndMeterAgreeOnWhatCrossed(t *testing.T) {
	l := triangle(t, 0)
	a, b := l.Node("a"), l.Node("b")
	meters := map[[2]string]*lab.Meter{{"a", "b"}: nil, {"b", "a"}: nil, {"a", "c"}: nil, {"c", "b"}: nil}
	for way := range meters {
		m, err := l.StartMeter(way[0], way[1])
		labtest.Must(t, err)
		t.Cleanup(m.Close)
		meters[way] = m
	}
	labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b", Loss: 20}))
	began := time.Now()
	s, r := stream(t, a, b, 5000, lab.CBR{Rate: 4 * lab.Mbit, Size: 200, DSCP: 10, Count: 500})
	s.Wait()
	d := r.Total(s, time.Second)
	// 100 are lost on average, with a standard deviation of 9.
	if d.Sent != 500 || d.Lost < 50 || d.Lost > 150 || d.Duplicates != 0 || d.Delay(0) <= 0 {
		t.Errorf("at 20%% loss: %s", d)
	}
	ours := func(f lab.Frame) bool { return f.To == s.To && f.From.Port() == s.From.Port() && f.DSCP == 10 }
	for way, m := range meters {
		want := 0
		if way == [2]string{"a", "b"} {
			want = d.Sent - d.Lost
		}
		if got := m.Count(began, time.Now(), ours); got.Frames != want || got.Bytes != 200*int64(want) {
			t.Errorf("%v: counted %+v, want %d frames of 200 bytes", way, got, want)
		}
	}
}

// A slow machine can only lower what arrives, and raise the time that it takes.
func TestLinksShareARadiosAirtime(t *testing.T) {
	const airtime = 400 * lab.Kbit
	l := triangle(t, airtime)
	a, b, c := l.Node("a"), l.Node("b"), l.Node("c")
	began := time.Now()
	data := lab.CBR{Rate: airtime, Size: 250, Count: 400} // either would fit alone
	in, atB := stream(t, a, b, 5000, data)
	out, atC := stream(t, b, c, 5000, data)
	beside, besideAtC := stream(t, a, c, 5001, data)
	control, controlAtB := stream(t, c, b, 5001, lab.CBR{Rate: airtime / 10, Size: 100, DSCP: 48, Count: 100})
	for _, s := range []*lab.Sender{in, out, beside, control} {
		s.Wait()
	}
	labtest.Must(t, besideAtC.Total(beside, labtest.Patience).Err())
	labtest.Must(t, controlAtB.Total(control, labtest.Patience).Err())
	ended := time.Now()
	received, sent := atB.Between(in, began, ended), atC.Between(out, began, ended)
	if received.Rate == 0 || sent.Rate == 0 || received.Rate+sent.Rate > airtime*11/10 {
		t.Errorf("b received %d bit/s and sent %d, want at most %d in all", received.Rate, sent.Rate, airtime)
	}
	t.Logf("b received %d bit/s and sent %d", received.Rate, sent.Rate)
}

// Through the radio's queue, this much would take a quarter of an hour.
func TestOutOfBandOpenFlowTakesNoAirtime(t *testing.T) {
	const size = 1 << 20
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static, OutOfBand: true, Links: lab.Chain("a", "b"),
		Nodes: []lab.NodeSpec{{Name: "a", Kind: lab.Legacy}, {Name: "b", Kind: lab.Legacy, Radios: []lab.Radio{{Airtime: 8 * lab.Kbit}}}},
	})
	a, b := l.Node("a"), l.Node("b")
	var listener net.Listener
	var client net.Conn
	labtest.Must(t, b.Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp4", ":6653")
		return err
	}))
	defer listener.Close()
	labtest.Must(t, a.Do(func() (err error) {
		client, err = (&net.Dialer{Timeout: labtest.Patience}).DialContext(t.Context(), "tcp4", b.Addr().String()+":6653")
		return err
	}))
	defer client.Close()
	server, err := listener.Accept()
	labtest.Must(t, err)
	defer server.Close()
	go func() { _, _ = client.Write(make([]byte, size)) }() // the reader tells
	labtest.Must(t, server.SetReadDeadline(time.Now().Add(labtest.Patience)))
	_, err = io.CopyN(io.Discard, server, size)
	labtest.Must(t, err)

	s, r := stream(t, a, b, 6653, lab.CBR{Rate: 4 * lab.Mbit, Count: 100})
	s.Wait()
	if d := r.Total(s, 100*time.Millisecond); d.Lost == 0 {
		t.Errorf("UDP took no airtime either: %s", d)
	}
}
