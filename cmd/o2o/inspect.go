package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/urfave/cli/v2"

	"o2o/agent/inspect"
)

func rulesCommand() *cli.Command {
	return &cli.Command{
		Name:        "rules",
		Usage:       "list the control, controller and emergency rules, with counters",
		Description: "Reads the switch, so it works without the agent too.",
		Flags:       []cli.Flag{configFlag()},
		Action: func(c *cli.Context) error {
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			return inspect.Rules(c.App.Writer, cfg)
		},
	}
}

func explainCommand() *cli.Command {
	return &cli.Command{
		Name:        "explain",
		Usage:       "say where a packet would go, and which table decides",
		ArgsUsage:   "DST",
		Description: "Traces a packet for the IPv4 address DST from each radio and from the router itself. Nothing is sent.",
		Flags: []cli.Flag{
			configFlag(),
			&cli.StringFlag{Name: "from", Usage: "the packet's source `ADDRESS`"},
			&cli.UintFlag{Name: "tcp", Usage: "trace TCP to `PORT` instead of a ping", DefaultText: "none"},
			&cli.UintFlag{Name: "udp", Usage: "trace UDP to `PORT` instead of a ping", DefaultText: "none"},
		},
		Action: func(c *cli.Context) error {
			q, err := question(c)
			if err != nil {
				return err
			}
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			return inspect.Explain(c.Context, c.App.Writer, cfg, q)
		},
	}
}

func question(c *cli.Context) (q inspect.Question, err error) {
	if c.NArg() > 1 {
		return q, fmt.Errorf("unexpected argument %q: explain takes one address", c.Args().Get(1))
	}
	if q.Dst, err = ipv4("DST", c.Args().First()); err != nil {
		return q, err
	}
	if c.IsSet("from") {
		if q.Src, err = ipv4("--from", c.String("from")); err != nil {
			return q, err
		}
	}
	q.Protocol = "icmp"
	for _, protocol := range []string{"tcp", "udp"} {
		if !c.IsSet(protocol) {
			continue
		}
		if q.Protocol != "icmp" || c.Uint(protocol) > 65535 {
			return q, errors.New("give one of --tcp and --udp, with a port up to 65535")
		}
		q.Protocol, q.Port = protocol, uint16(c.Uint(protocol))
	}
	return q, nil
}

func ipv4(name, text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	switch {
	case err != nil:
		return addr, fmt.Errorf("%s must be an IPv4 address such as 10.0.0.7, not %q", name, text)
	case !addr.Is4():
		return addr, fmt.Errorf("%s: IPv6 always goes through the kernel; try `ip -6 route get %s`", name, addr.WithZone(""))
	}
	return addr, nil
}
