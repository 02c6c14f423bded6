package share

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/lab"
)

const (
	// drain is how long a trial's last datagram is waited for.
	drain = 500 * time.Millisecond
	port  = 5001
)

// A Sample is what one trial measured.
type Sample struct {
	Throughput float64 `json:"throughput"` // of all flows, in Mbit/s of Ethernet frames
	Loss       float64 `json:"loss"`       // in percent
	Delay      float64 `json:"delay"`      // the mean of all datagrams that arrived, in ms
	// FlowLoss is the loss of each flow, in percent.
	FlowLoss [flows]float64 `json:"flow_loss"`
	// Settled is the throughput of what was sent in the second half of the trial.
	Settled float64 `json:"settled"`
	// Bytes that a router sent in a second, as a mean over all routers.
	OLSR     float64 `json:"olsr"`
	OpenFlow float64 `json:"openflow"`
	ARP      float64 `json:"arp"`
	// CPU is the percentage of the whole machine's time in use.
	CPU float64 `json:"cpu"`
	// Detours counts the controller's moves of flows off congested links.
	Detours float64 `json:"detours"`
	// Connected is the percentage of agents that have the controller at the end.
	Connected float64 `json:"connected"`
}

// trial starts new flows, and accounts for every datagram from their first on.
func (m *mesh) trial(number int, mobile bool) (s Sample, err error) {
	before, err := m.status()
	if err != nil {
		return s, err
	}
	cpuBefore, err := readCPU()
	if err != nil {
		return s, err
	}
	flowRate := m.plan.scaled(paperFlow)
	interval := frameSize * 8 * time.Second / time.Duration(flowRate)
	var senders [flows]*lab.Sender
	var receivers [flows]*lab.Receiver
	began := time.Now()
	for i, pair := range pairs(m.plan.Seed, number) {
		to := netip.AddrPortFrom(m.Node(pair[1]).Addr(), port)
		if receivers[i], err = m.Node(pair[1]).ListenUDP(to); err != nil {
			return s, err
		}
		defer receivers[i].Close()
		time.Sleep(time.Until(began.Add(time.Duration(i) * interval / flows))) // or all would send in bursts together
		if senders[i], err = m.Node(pair[0]).SendUDP(lab.CBR{To: to, Rate: flowRate, Size: frameSize, Count: int(m.plan.Span / interval)}); err != nil {
			return s, err
		}
		defer senders[i].Stop()
	}
	var overhead lab.Overhead
	var meanwhile errgroup.Group
	meanwhile.Go(func() (err error) {
		overhead, err = m.MeasureOverhead(m.plan.Span)
		return err
	})
	if mobile {
		meanwhile.Go(func() error { return m.walk(began) })
	}
	for _, sender := range senders {
		sender.Wait()
	}
	cpu, cpuErr := readCPU()
	time.Sleep(drain)
	var whole, late []lab.Delivery
	for i, r := range receivers {
		whole = append(whole, r.Between(senders[i], began, time.Now()))
		late = append(late, r.Between(senders[i], began.Add(m.plan.Span/2), time.Now()))
	}
	after, err := m.status()
	if err := errors.Join(err, cpuErr, meanwhile.Wait()); err != nil {
		return s, err
	}
	s = sum(whole, flowRate)
	s.Settled = sum(late, flowRate).Throughput
	for i, d := range whole {
		s.FlowLoss[i] = 100 * float64(d.Lost) / float64(max(d.Sent, 1))
	}
	routers := float64(len(m.world.at))
	s.OLSR, s.OpenFlow, s.ARP = overhead.OLSR/routers, overhead.OpenFlow/routers, overhead.ARP/routers
	s.CPU = 100 * (cpu.busy - cpuBefore.busy) / (cpu.all - cpuBefore.all)
	s.Detours = float64(after.Counters.Detours - before.Counters.Detours)
	s.Connected = 100 * float64(after.Connected) / float64(max(m.agents, 1))
	return s, nil
}

// walk moves the routers once a second for the span of a trial.
func (m *mesh) walk(began time.Time) error {
	for at := time.Duration(0); at < m.plan.Span; at += time.Second {
		time.Sleep(time.Until(began.Add(at)))
		if err := m.SetLinks(m.world.step()...); err != nil {
			return err
		}
	}
	return nil
}

// sum fills in the figures of the flows.
func sum(deliveries []lab.Delivery, flowRate lab.Rate) Sample {
	var sent, arrived float64
	var delay time.Duration
	for _, d := range deliveries {
		sent, arrived = sent+float64(d.Sent), arrived+float64(d.Sent-d.Lost)
		for _, one := range d.Delays {
			delay += one
		}
	}
	offered := float64(len(deliveries)) * float64(flowRate) / float64(lab.Mbit)
	return Sample{Throughput: offered * arrived / max(sent, 1), Loss: 100 * (1 - arrived/max(sent, 1)), Delay: 1000 * delay.Seconds() / max(arrived, 1)}
}

// cpuTime is the time of all cores so far, in ticks.
type cpuTime struct{ busy, all float64 }

func readCPU() (cpuTime, error) {
	text, err := os.ReadFile("/proc/stat")
	if err != nil {
		return cpuTime{}, err
	}
	var user, nice, system, idle, waiting, irq, softIRQ, stolen float64
	if _, err := fmt.Sscan(strings.TrimPrefix(string(text), "cpu"), &user, &nice, &system, &idle, &waiting, &irq, &softIRQ, &stolen); err != nil {
		return cpuTime{}, fmt.Errorf("/proc/stat: %w", err)
	}
	busy := user + system + irq + softIRQ + stolen // what is niced gives way to the lab
	return cpuTime{busy, busy + nice + idle + waiting}, nil
}
