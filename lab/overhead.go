package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"
)

// Overhead is what all radios together sent, in bytes of Ethernet frames per second. Each hop counts.
type Overhead struct {
	OLSR     float64 // UDP port 698
	OpenFlow float64 // TCP port 6653, with handshakes and acknowledgements
	ARP      float64 // the agents' probes and the kernels' own
}

// MeasureOverhead counts control traffic on the medium for a while.
func (l *Lab) MeasureOverhead(span time.Duration) (Overhead, error) {
	const ethernetHeader = 14 // which nftables does not count
	ns := l.medium.ns
	if err := ns.batch("nft", `table bridge overhead {
		counter olsr {}
		counter openflow {}
		counter probes {}
		chain sent {
			type filter hook prerouting priority 0
			udp dport 698 counter name olsr accept
			tcp dport 6653 counter name openflow accept
			tcp sport 6653 counter name openflow accept
			ether type arp counter name probes
		}
	}`); err != nil {
		return Overhead{}, err
	}
	// On a busy machine nft takes a while to start and to end, but reads at about the same point of each run.
	var totals [2]map[string]float64
	var at [2]time.Time
	for i := range totals {
		time.Sleep(time.Duration(i) * span)
		out, err := ns.Run("nft", "--json", "list", "counters", "table", "bridge", "overhead")
		at[i], totals[i] = time.Now(), map[string]float64{}
		var list struct {
			Nftables []struct {
				Counter struct {
					Name           string
					Packets, Bytes float64
				}
			}
		}
		if err == nil {
			err = json.Unmarshal([]byte(out), &list)
		}
		if err != nil {
			return Overhead{}, errors.Join(fmt.Errorf("read the medium's counters: %w", err), ns.batch("nft", "delete table bridge overhead"))
		}
		for _, item := range list.Nftables {
			totals[i][item.Counter.Name] = item.Counter.Bytes + ethernetHeader*item.Counter.Packets
		}
	}
	rate := func(name string) float64 { return (totals[1][name] - totals[0][name]) / at[1].Sub(at[0]).Seconds() }
	return Overhead{rate("olsr"), rate("openflow"), rate("probes")}, ns.batch("nft", "delete table bridge overhead")
}
