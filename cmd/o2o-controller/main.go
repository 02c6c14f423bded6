// Command o2o-controller balances a mesh's Internet traffic over its gateways.
package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/urfave/cli/v2"

	"o2o/controller"
	"o2o/controller/api"
)

// version is set by the linker.
var version = "dev"

func main() {
	defaults := controller.DefaultConfig()
	config := &cli.StringFlag{Name: "config", Usage: "read settings from the YAML `FILE`; flags override it"}
	http := &cli.StringFlag{Name: "http", Value: defaults.HTTP, Usage: "`ADDR` of the HTTP API and the metrics"}
	token := &cli.StringFlag{Name: "token-file", Usage: "`FILE` with the secret that the HTTP API asks for off loopback"}
	app := &cli.App{
		Name: "o2o-controller", Usage: "balance a mesh's Internet traffic over its gateways", Version: version,
		OnUsageError: usageError,
		Action: func(c *cli.Context) error {
			if c.Args().Present() {
				return fmt.Errorf("there is no command %q; see o2o-controller --help", c.Args().First())
			}
			return cli.ShowAppHelp(c)
		},
		Commands: []*cli.Command{
			{Name: "run", Usage: "run the controller", Action: run, Flags: []cli.Flag{
				config, http, token,
				&cli.StringFlag{Name: "listen", Value: defaults.Listen, Usage: "`ADDR` for the routers to connect to"},
				&cli.StringFlag{Name: "topology", Value: defaults.Topology, Usage: "base `URL` of jsoninfo, or URL or path of a NetJSON NetworkGraph"},
				&cli.StringFlag{Name: "state", Usage: "keep the gateways of quiet flows in `FILE` across restarts"},
				&cli.StringFlag{Name: "tls", Usage: "accept only routers with a certificate, using the `FILE` controller.pem that certs made"},
				&cli.BoolFlag{Name: "debug", Usage: "also log each change of gateway and each OpenFlow error"},
			}},
			{Name: "status", Usage: "show a running controller's state; exit 0 if it answers", Action: status, Flags: []cli.Flag{
				config, http, token, &cli.BoolFlag{Name: "json", Usage: "print JSON"},
			}},
			{Name: "check", Usage: "print the settings that a config file gives; exit 0 if it is valid", Action: check, Flags: []cli.Flag{
				&cli.StringFlag{Name: "config", Required: true, Usage: "the YAML `FILE`"},
			}},
			certsCommand(),
		},
	}
	for _, c := range app.Commands {
		c.OnUsageError, c.HideHelpCommand = usageError, true
	}
	if err := app.Run(os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "o2o-controller:", err)
		os.Exit(1)
	}
}

func usageError(c *cli.Context, err error, _ bool) error {
	return fmt.Errorf("%w; see %s --help", err, c.Command.HelpName)
}

// settings returns the defaults, under the file, under the flags.
func settings(c *cli.Context) (cfg controller.Config, err error) {
	if c.Args().Present() {
		return cfg, usageError(c, fmt.Errorf("unexpected argument %q", c.Args().First()), false)
	}
	if cfg = controller.DefaultConfig(); c.IsSet("config") {
		cfg, err = controller.LoadConfig(c.String("config"))
	}
	for flag, setting := range map[string]*string{
		"listen": &cfg.Listen, "http": &cfg.HTTP, "topology": &cfg.Topology, "state": &cfg.State, "tls": &cfg.TLS, "token-file": &cfg.TokenFile,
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
	cfg, err := settings(c)
	if err != nil {
		return err
	}
	token, err := api.ReadToken(cfg.TokenFile)
	if err != nil {
		return err
	}
	s, err := api.FetchStatus(c.Context, cfg.HTTP, token)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		return out.Encode(s)
	}
	_, err = fmt.Print(s.Text(time.Now()))
	return err
}

func check(c *cli.Context) error {
	cfg, err := settings(c)
	if err == nil {
		_, err = fmt.Print(cfg)
	}
	return err
}
