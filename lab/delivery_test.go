package lab

import (
	"reflect"
	"testing"
	"time"
)

func TestAccount(t *testing.T) {
	const ms = time.Millisecond
	start := time.Now()
	at := func(millis int) time.Time { return start.Add(time.Duration(millis) * ms) }
	sent := []time.Time{at(0), at(100), at(200), at(300), at(400)}
	heard := []datagram{{0, at(10)}, {2, at(220)}, {1, at(230)}, {2, at(240)}, {99, at(250)}, {4, at(700)}}
	for _, c := range []struct {
		from, to int
		want     Delivery
	}{
		{0, 1000, Delivery{
			Sent: 5, Lost: 1, Duplicates: 1, Reordered: 1, Delays: []time.Duration{10 * ms, 20 * ms, 130 * ms, 300 * ms},
			Rate: 4 * 800, LongestGap: 470 * ms,
		}},
		{200, 450, Delivery{Sent: 3, Lost: 1, Duplicates: 1, Delays: []time.Duration{20 * ms, 300 * ms}, Rate: 2 * 800 * 4, LongestGap: 220 * ms}},
		{800, 900, Delivery{LongestGap: 100 * ms}},
	} {
		if got := account(sent, heard, 100, at(c.from), at(c.to)); !reflect.DeepEqual(got, c.want) {
			t.Errorf("from %d to %d ms: got %#v, want %#v", c.from, c.to, got, c.want)
		}
	}
}
