package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"o2o/agent"
	"o2o/agent/config"
)

func runCommand() *cli.Command {
	return &cli.Command{
		Name:  "run",
		Usage: "run the agent in the foreground",
		Description: "SIGHUP reloads the configuration; a faulty one is refused and the old one stays.\n" +
			"SIGTERM leaves a plain OLSR router.",
		Flags: []cli.Flag{
			configFlag(),
			&cli.BoolFlag{Name: "syslog", Usage: "log to the system log instead of standard error"},
			&cli.StringFlag{Name: "start-ovs", Usage: "run `PROGRAM` when ovs-vswitchd or ovsdb-server has died or hung", TakesFile: true},
		},
		Action: func(c *cli.Context) error {
			hangups := make(chan os.Signal, 1)
			signal.Notify(hangups, syscall.SIGHUP)
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			log := agent.NewLog(c.Bool("syslog"))
			reloads := make(chan config.Config)
			go func() {
				for range hangups {
					if cfg, err := loadConfig(c); err != nil {
						log.Errorf("the new configuration is refused, and the old one stays: %v", err)
					} else {
						reloads <- cfg
					}
				}
			}()
			return agent.Run(c.Context, cfg, agent.Options{Version: version, Log: log, StartOVS: c.String("start-ovs"), Reloads: reloads})
		},
	}
}
