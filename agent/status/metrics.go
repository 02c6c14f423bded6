package status

import (
	"fmt"
	"io"
	"strings"

	"o2o/emergency"
)

// exposition builds Prometheus's text format. Its client library would add
// megabytes to the router's binary.
type exposition struct {
	strings.Builder
	name string
}

func (e *exposition) family(name, kind, help string) *exposition {
	e.name = "o2o_" + name
	fmt.Fprintf(e, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", e.name, help, kind)
	return e
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// sample takes label names and values in turn.
func (e *exposition) sample(value float64, labels ...string) {
	var pairs []string
	for i := 0; i < len(labels); i += 2 {
		pairs = append(pairs, labels[i]+`="`+labelEscapes.Replace(labels[i+1])+`"`)
	}
	if e.WriteString(e.name); pairs != nil {
		e.WriteString("{" + strings.Join(pairs, ",") + "}")
	}
	fmt.Fprintf(e, " %g\n", value)
}

func one(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// WriteMetrics writes s in Prometheus's text format. A nil s is an agent that does not answer.
func WriteMetrics(out io.Writer, s *Status) error {
	var e exposition
	e.family("up", "gauge", "Whether the agent answers.").sample(one(s != nil))
	if s != nil {
		s.expose(&e)
	}
	_, err := io.WriteString(out, e.String())
	return err
}

func (s Status) expose(e *exposition) {
	e.family("info", "gauge", "The agent's version.").sample(1, "version", s.Version)
	e.family("sdn", "gauge", "1 in SDN mode, 0 in emergency mode.").sample(one(s.Mode == emergency.SDN))
	e.family("plain", "gauge", "1 while the router forwards without Open vSwitch.").sample(one(s.Plain))
	e.family("mode_since_timestamp_seconds", "gauge", "When the mode last changed.").sample(float64(s.Since.Unix()))
	e.family("mode_changes_total", "counter", "Changes of mode.").sample(float64(s.ModeChanges))
	if s.Mode == emergency.SDN {
		e.family("controller_round_trip_seconds", "gauge", "The latest round trip to the controller.").
			sample(s.Controller.RoundTripMS/1000, "controller", s.Controller.Address)
	}
	e.family("radio_up", "gauge", "Whether a radio is in the bridge, has an address and has a link.")
	for _, r := range s.Radios {
		e.sample(one(r.State == RadioUp), "device", r.Device, "interface", r.Interface)
	}
	e.family("radio_shaped", "gauge", "Whether a radio is held to its rate.")
	for _, r := range s.Radios {
		e.sample(one(r.Shaped), "device", r.Device, "interface", r.Interface)
	}
	if level := s.System.BatteryPercent; level != nil {
		e.family("battery_ratio", "gauge", "What is left in the battery.").sample(float64(*level) / 100)
	}
	s.Exit.expose(e)
	e.family("neighbour_up", "gauge", "Whether a next hop answers.")
	for _, n := range s.Neighbours {
		e.sample(one(n.State == "up"), "address", n.Address, "interface", n.Interface)
	}
	e.family("rules", "gauge", "Rules in a table.").sample(float64(s.TCAM.Used), "table", "tcam")
	e.sample(float64(s.SRAM.Used), "table", "sram")
	e.family("rules_limit", "gauge", "Rules that a table can hold.").sample(float64(s.TCAM.Size), "table", "tcam")
	e.sample(float64(s.SRAM.Size), "table", "sram")
	e.family("rules_kept", "gauge", "Rules that outlast their controller.").sample(float64(s.TCAM.Kept))
	e.family("packet_in_sent_total", "counter", "Packets sent to a controller.").sample(float64(s.PacketIn.Sent))
	e.family("packet_in_late_total", "counter", "Of those, forwarded by OLSR for want of an answer.").sample(float64(s.PacketIn.Late))
	e.family("packet_in_limited_total", "counter", "Packets forwarded by OLSR for their rate or volume.").sample(float64(s.PacketIn.Limited))
	s.exposeProgram(e)
	s.Repair.expose(e)
	e.family("warnings", "gauge", "Warnings in o2o status.").sample(float64(len(s.Warnings)))
}
