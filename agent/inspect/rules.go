// Package inspect answers an operator's questions from the switch itself, so
// that the answers hold whether or not the agent runs.
package inspect

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"o2o/agent/config"
	"o2o/agent/relay"
	"o2o/o2o"
	"o2o/ovs"
	of "o2o/ovs/openflow"
)

func bridge(cfg config.Config) ovs.Bridge { return ovs.Bridge{RunDir: cfg.OVSRunDir, Name: cfg.Bridge} }

func dial(cfg config.Config) (*ovs.Conn, error) {
	conn, err := bridge(cfg).Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("cannot reach bridge %s (%w); see `o2o status`", cfg.Bridge, err)
	}
	return conn, nil
}

// device names the radio with a port number.
func device(cfg config.Config, port uint32) string {
	for n, r := range cfg.Radios {
		if o2o.RadioPort(n) == port {
			return r.Device
		}
	}
	return fmt.Sprint("port ", port)
}

// Rules lists the rules in the order that a packet meets them.
func Rules(out io.Writer, cfg config.Config) error {
	conn, err := dial(cfg)
	if err != nil {
		return err
	}
	defer conn.Close()
	flows, err := conn.Flows(of.FlowStatsRequest{Table: of.TableAll})
	if err != nil {
		return err
	}
	l, buffered := o2o.List(flows), bufio.NewWriter(out)
	w := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	if !l.Leased {
		fmt.Fprint(w, "There is no lease: the agent is not running, no rule below is in use, and the kernel forwards.\n\n")
	}

	fmt.Fprintln(w, "Control rules: no controller sees this traffic\n  PACKETS\tBYTES\tMATCH")
	for _, f := range l.Control {
		fmt.Fprintf(w, "  %d\t%d\t%s\n", f.Packets, f.Bytes, matchText(f.Match))
	}

	fmt.Fprintf(w, "\nController rules (TCAM): %d of %d", len(l.TCAM), cfg.TCAMSize)
	if !l.GateOpen {
		fmt.Fprint(w, "; the gate is closed")
	}
	if fmt.Fprintln(w); len(l.TCAM) > 0 {
		fmt.Fprintln(w, "  PACKETS\tBYTES\tPRIORITY\tMATCH\tACTIONS\tENDS")
	}
	for _, f := range l.TCAM {
		fmt.Fprintf(w, "  %d\t%d\t%d\t%s\t%s\t%s\n", f.Packets, f.Bytes, f.Priority, matchText(f.Match), relay.Shown(f).Does(), ends(f))
	}

	fmt.Fprintf(w, "\nEmergency rules (SRAM): %d, by longest prefix\n  PACKETS\tBYTES\tDESTINATION\tGOES TO\n", len(l.SRAM))
	for _, r := range l.SRAM {
		target := "the kernel"
		if r.Hop != (o2o.NextHop{}) {
			target = fmt.Sprintf("%s on %s", r.Hop.Addr, device(cfg, r.Hop.Port))
		}
		if r.View != 0 {
			target += ", if from " + device(cfg, r.View)
		}
		fmt.Fprintf(w, "  %d\t%d\t%s\t%s\n", r.Packets, r.Bytes, r.Dst, target)
	}
	_ = w.Flush() // an error stays in buffered
	return buffered.Flush()
}

var matchWords = strings.NewReplacer(
	"ipv4_dst=", "to ", "ipv4_src=", "from ", "metadata=0x1/0x1", "Internet", "udp_dst=", "port ", "tcp_dst=", "port ",
	"udp_src=", "source port ", "tcp_src=", "source port ",
)

var protocols = map[uint64]string{1: "ICMP", 6: "TCP", 17: "UDP"}

func matchText(m of.Match) string {
	var words []string
	for _, f := range m {
		switch {
		case f.ID == of.FieldEthType && f.Uint() == of.EthTypeIPv4: // all that these tables see
		case f.ID == of.FieldIPProto && protocols[f.Uint()] != "":
			words = append(words, protocols[f.Uint()])
		default:
			words = append(words, matchWords.Replace(f.String()))
		}
	}
	return cmp.Or(strings.Join(words, ", "), "any")
}

func ends(f of.FlowStats) string {
	var when []string
	if f.IdleTimeout != 0 {
		when = append(when, fmt.Sprintf("idle %ds", f.IdleTimeout))
	}
	if f.HardTimeout != 0 {
		when = append(when, fmt.Sprintf("at age %ds", f.HardTimeout))
	}
	if when == nil {
		return "never"
	}
	return strings.Join(when, " or ")
}
