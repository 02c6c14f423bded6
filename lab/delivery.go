package lab

import (
	"fmt"
	"slices"
	"time"
)

// Delivery is what became of a CBR stream in a span of time.
type Delivery struct {
	// These count the datagrams that were sent in the span, whenever they arrived.
	Sent, Lost, Duplicates int
	Reordered              int // arrived after one that was sent later
	// Delays holds the one-way delay of each that arrived, shortest first.
	Delays []time.Duration

	// Rate and LongestGap are of the datagrams that arrived in the span, without duplicates.
	Rate       Rate
	LongestGap time.Duration
}

func (d Delivery) String() string {
	return fmt.Sprintf("%d sent, %d lost, %d duplicates, %d reordered, longest gap %s",
		d.Sent, d.Lost, d.Duplicates, d.Reordered, d.LongestGap.Round(100*time.Microsecond))
}

// Err is nil if datagrams were sent and each arrived exactly once.
func (d Delivery) Err() error {
	if d.Sent == 0 || d.Lost > 0 || d.Duplicates > 0 {
		return fmt.Errorf("datagrams: %s", d)
	}
	return nil
}

// Delay returns a quantile of the delays, from 0 to 1, or zero if nothing arrived.
func (d Delivery) Delay(quantile float64) time.Duration {
	if len(d.Delays) == 0 {
		return 0
	}
	return d.Delays[min(int(quantile*float64(len(d.Delays))), len(d.Delays)-1)]
}

func within(t, from, to time.Time) bool { return !t.Before(from) && t.Before(to) }

func account(sent []time.Time, heard []datagram, size int, from, to time.Time) (d Delivery) {
	for _, at := range sent {
		if within(at, from, to) {
			d.Sent++
		}
	}
	seen, highest, last, arrived := make([]bool, len(sent)), -1, from, 0
	for _, h := range heard {
		if h.seq < 0 || h.seq >= len(sent) {
			continue
		}
		switch {
		case !within(sent[h.seq], from, to):
		case seen[h.seq]:
			d.Duplicates++
		default:
			d.Delays = append(d.Delays, h.at.Sub(sent[h.seq]))
			if h.seq < highest {
				d.Reordered++
			}
		}
		if !seen[h.seq] && within(h.at, from, to) {
			arrived, d.LongestGap, last = arrived+1, max(d.LongestGap, h.at.Sub(last)), h.at
		}
		seen[h.seq], highest = true, max(highest, h.seq)
	}
	slices.Sort(d.Delays)
	d.Lost, d.LongestGap = d.Sent-len(d.Delays), max(d.LongestGap, to.Sub(last))
	d.Rate = rateOf(int64(arrived)*int64(size), from, to)
	return d
}

func rateOf(bytes int64, from, to time.Time) Rate {
	if !to.After(from) {
		return 0
	}
	return Rate(8 * float64(bytes) / to.Sub(from).Seconds())
}
