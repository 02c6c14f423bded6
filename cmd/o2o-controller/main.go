// Command o2o-controller measures a mesh and steers its traffic.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"o2o/controller"
	"o2o/controller/api"
	"o2o/internal/usage"
)

// version is set by the linker.
var version = "dev"

func main() {
	defaults := controller.DefaultConfig()
	app := &cli.App{
		Name: "o2o-controller", Usage: "measure a mesh and steer its traffic", Version: version,
		Commands: slices.Concat([]*cli.Command{
			{Name: "run", Usage: "run the controller", Action: run, Flags: apiFlags(
				&cli.StringFlag{Name: "listen", Value: defaults.Listen, Usage: "`ADDR` for the routers to connect to"},
				&cli.StringFlag{Name: "topology", Value: defaults.Topology, Usage: "base `URL` of jsoninfo or txtinfo, or URL or path of NetJSON"},
				&cli.StringFlag{Name: "state", Usage: "keep the gateways of quiet flows in `FILE` across restarts"},
				&cli.StringFlag{Name: "data-dir", Usage: "keep requests, quarantines and aliases in `DIR` (default: /var/lib/o2o-controller for root)"},
				&cli.StringFlag{Name: "tls", Usage: "accept only routers with a certificate, using the `FILE` controller.pem that certs made"},
				&cli.StringFlag{Name: "revoked", Usage: "shut out the routers whose certificates are in the `FILE` revoked.pem"},
				&cli.BoolFlag{Name: "debug", Usage: "also log each change of gateway and each OpenFlow error"},
			)},
			{Name: "status", Usage: "show a running controller's state; exit 0 if it answers", Action: status, Flags: apiFlags(jsonFlag())},
			{Name: "check", Usage: "print the settings that a config file gives; exit 0 if it is valid", Action: check, Flags: []cli.Flag{
				&cli.StringFlag{Name: "config", Required: true, Usage: "the YAML `FILE`"},
			}},
			certsCommand(),
			quarantineCommand(),
		}, flowCommands(), policyCommands()),
	}
	if err := usage.Strict(app).Run(usage.FlagsFirst(app, os.Args)); err != nil {
		fmt.Fprintln(os.Stderr, "o2o-controller:", err)
		os.Exit(1)
	}
}

func configFlag() cli.Flag {
	return &cli.StringFlag{Name: "config", Usage: "read settings from the YAML `FILE`; flags override it"}
}

// apiFlags say where the HTTP API is, and what its token is.
func apiFlags(more ...cli.Flag) []cli.Flag {
	return append(more, configFlag(),
		&cli.StringFlag{Name: "http", Value: controller.DefaultConfig().HTTP, Usage: "`ADDR` of the HTTP API, the web page and the metrics"},
		&cli.StringFlag{Name: "token-file", Usage: "`FILE` with the secret that the HTTP API asks for off loopback"})
}

func jsonFlag() cli.Flag { return &cli.BoolFlag{Name: "json", Usage: "print JSON"} }

// client returns the way to the controller that apiFlags name.
func client(c *cli.Context) (api.Client, error) {
	cfg, err := settings(c)
	if err != nil {
		return api.Client{}, err
	}
	token, err := api.ReadToken(cfg.TokenFile)
	return api.Client{Addr: cfg.HTTP, Token: token}, err
}

// show prints a value as JSON if jsonFlag is set, and otherwise its text.
func show[T any](c *cli.Context, value T, text string) error {
	if c.Bool("json") {
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		return out.Encode(value)
	}
	_, err := fmt.Print(text)
	return err
}

// settings returns the defaults, under the file, under the flags.
func settings(c *cli.Context) (cfg controller.Config, err error) {
	if c.Args().Present() && c.Command.ArgsUsage == "" {
		return cfg, usage.Errorf(c, "unexpected argument %q", c.Args().First())
	}
	if cfg = controller.DefaultConfig(); c.IsSet("config") {
		cfg, err = controller.LoadConfig(c.String("config"))
	}
	for flag, setting := range map[string]*string{
		"listen": &cfg.Listen, "http": &cfg.HTTP, "topology": &cfg.Topology, "state": &cfg.State,
		"data-dir": &cfg.DataDir, "tls": &cfg.TLS, "revoked": &cfg.Revoked, "token-file": &cfg.TokenFile,
	} {
		if c.IsSet(flag) {
			*setting = c.String(flag)
		}
	}
	return cfg, err
}

func run(c *cli.Context) error {
	cfg, err := settings(c)
	if err != nil {
		return err
	}
	log := logrus.New()
	if c.Bool("debug") {
		log.SetLevel(logrus.DebugLevel)
	}
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	running, err := controller.Listen(ctx, cfg, version, log)
	if err != nil {
		return err
	}
	return running.Run(ctx)
}

func status(c *cli.Context) error {
	controller, err := client(c)
	if err != nil {
		return err
	}
	s, err := api.FetchStatus(c.Context, controller.Addr, controller.Token)
	if err != nil {
		return err
	}
	return show(c, s, s.Text(time.Now()))
}

func check(c *cli.Context) error {
	cfg, err := settings(c)
	if err != nil {
		return err
	}
	warnings, err := cfg.Verify(c.Context)
	if err != nil {
		return fmt.Errorf("%s: %w", c.String("config"), err)
	}
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "Warning:", warning)
	}
	_, err = fmt.Print(cfg)
	return err
}
