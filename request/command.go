package request

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
	"o2o/internal/value"
)

// Command returns "flow", with add, list and remove. Each takes the flags that a call of more returns, which are for connect.
func Command(more func() []cli.Flag, connect func(*cli.Context) (Service, error)) *cli.Command {
	sub := func(name, help, args string, do func(*cli.Context, Service) error, flags ...cli.Flag) *cli.Command {
		flags = append(append(flags, &cli.BoolFlag{Name: "json", Usage: "print JSON"}), more()...)
		return &cli.Command{Name: name, Usage: help, ArgsUsage: args, Flags: flags, Action: func(c *cli.Context) error {
			switch {
			case args == "" && c.Args().Present():
				return usage.Errorf(c, "unexpected argument %q", c.Args().First())
			case args != "" && c.NArg() != 1:
				return usage.Errorf(c, "give one %s", args)
			}
			service, err := connect(c)
			if err != nil {
				return err
			}
			return do(c, service)
		}}
	}
	return &cli.Command{Name: "flow", Usage: "ask for a path, a priority or a multicast tree", Subcommands: []*cli.Command{
		sub("add", "make a request, and show its id, path and priority", "", add, specFlags()...),
		sub("list", "show the requests", "", list),
		sub("remove", "end a request", "ID", remove),
	}}
}

// once is the value of a flag that must not be repeated. Since --to may be, a second --port would seem to count.
type once struct {
	text string
	set  bool
}

func (o *once) String() string { return o.text }

func (o *once) Set(text string) error {
	if o.set {
		return errors.New("it is given twice; make a request for each")
	}
	o.text, o.set = text, true
	return nil
}

func specFlags() []cli.Flag {
	single := func(name, value, help string) cli.Flag {
		return &cli.GenericFlag{Name: name, Value: &once{text: value}, Usage: help}
	}
	return []cli.Flag{
		single("from", "", "the sender's `ADDRESS` or prefix"),
		&cli.StringSliceFlag{Name: "to", Usage: "the receiver's `ADDRESS` or prefix; with several, UDP sent to the first is copied to the others"},
		single("proto", "any", "the `PROTOCOL`: tcp, udp, icmp or a number"),
		single("port", "", "the destination `PORT`"),
		single("source-port", "", "the source `PORT`"),
		single("kind", string(Ordinary), "the `KIND` of traffic, by falling priority: realtime, streaming, ordinary or bulk"),
		single("path", string(LowestETX), "`WHAT` the path should have least of: hops, etx, flows or load"),
		single("rate", "", "the expected `RATE`, such as 2mbit"),
		single("start", "", "`WHEN` to begin: a wait such as 10m, or a time such as 2030-01-31T18:00:00Z (default: now)"),
		single("duration", "", "for how `LONG`, such as 90s or 2h (default: until it is removed)"),
	}
}

func specOf(c *cli.Context) (s Spec, err error) {
	if !c.IsSet("from") || !c.IsSet("to") {
		return s, errors.New("give --from and --to")
	}
	read := func(flag string, parse func(text []byte) error) {
		if err == nil && c.IsSet(flag) {
			if err = parse([]byte(c.String(flag))); err != nil {
				err = fmt.Errorf("--%s: %w", flag, err)
			}
		}
	}
	s.Kind, s.Choice, s.Receivers = Kind(value.Word(c.String("kind"))), Choice(value.Word(c.String("path"))), make([]Network, len(c.StringSlice("to")))
	read("from", s.Source.UnmarshalText)
	for i, text := range c.StringSlice("to") {
		read("to", func([]byte) error { return s.Receivers[i].UnmarshalText([]byte(text)) })
	}
	read("proto", s.Protocol.UnmarshalText)
	read("port", port(&s.DestinationPort))
	read("source-port", port(&s.SourcePort))
	read("rate", s.Rate.UnmarshalText)
	read("duration", seconds(&s.Duration))
	read("start", func(text []byte) error {
		if s.Start.UnmarshalText(text) != nil && seconds(&s.After)(text) != nil {
			return fmt.Errorf("%.40q must be a wait from 1s to 366 days, such as 10m, or a time such as 2030-01-31T18:00:00Z", text)
		}
		return nil
	})
	if err != nil {
		return s, err
	}
	return s, s.Check()
}

func port(into *uint16) func([]byte) error {
	return func(text []byte) error {
		ports, ok := value.ReadPorts(string(text))
		switch {
		case !ok:
			return fmt.Errorf("%.40q must be a number from 1 to 65535", text)
		case len(ports) > 1:
			return fmt.Errorf("%.40q is several ports, and a request has one; leave the flag out for all", text)
		}
		*into = uint16(ports[0])
		return nil
	}
}

// seconds reads a duration, in which a bare number is seconds, and rounds it up.
func seconds(into *uint32) func([]byte) error {
	return func(text []byte) error {
		d, ok := value.Duration(string(text))
		if !ok || d < time.Second || d > maxSeconds*time.Second {
			return fmt.Errorf("%.40q must be from 1s to 366 days, written as 90s, 10m, 2h or 1d", text)
		}
		*into = uint32((d + time.Second - 1) / time.Second)
		return nil
	}
}

func add(c *cli.Context, service Service) error {
	s, err := specOf(c)
	if err != nil {
		return usage.Errorf(c, "%w", err)
	}
	r, err := service.AddRequest(c.Context, s)
	if err != nil {
		return err
	}
	return show(c, r, r.text())
}

func list(c *cli.Context, service Service) error {
	all, err := service.Requests(c.Context)
	if err != nil && len(all) == 0 {
		return err
	}
	return errors.Join(show(c, all, listText(all)), err)
}

func remove(c *cli.Context, service Service) error {
	id, err := ParseID(c.Args().First())
	if err != nil {
		return usage.Errorf(c, "%w", err)
	}
	r, err := service.RemoveRequest(c.Context, id)
	if err != nil {
		return err
	}
	return show(c, r, fmt.Sprintf("Request %d is removed.\n", r.ID))
}

func show[T Request | []Request](c *cli.Context, value T, text string) error {
	if c.Bool("json") {
		out := json.NewEncoder(c.App.Writer)
		out.SetIndent("", "  ")
		return out.Encode(value)
	}
	_, err := fmt.Fprint(c.App.Writer, text)
	return err
}
