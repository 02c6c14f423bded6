package main

import (
	"encoding/json"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"o2o/agent/config"
)

// exitDisabled tells the init script that the config is valid, but that the agent is not to run.
const exitDisabled = 3

func checkCommand() *cli.Command {
	return &cli.Command{
		Name:        "check",
		Usage:       "validate the config file",
		Description: "Reads the file and nothing else. Exits 0 if it is valid, and else lists every fault with its line.",
		Flags: []cli.Flag{
			configFlag(),
			&cli.BoolFlag{Name: "enabled", Usage: "exit 3 if the file is valid but has option enabled '0'"},
			&cli.BoolFlag{Name: "rpc", Hidden: true},
		},
		Action: func(c *cli.Context) error {
			if c.Bool("rpc") {
				return checkForRPC(c.App.Reader, c.App.Writer)
			}
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			if cfg.Enabled {
				fmt.Fprintf(c.App.Writer, "%s is valid.\n", c.String("config"))
				return nil
			}
			fmt.Fprintf(c.App.Writer, "%s is valid. The service is disabled (option enabled).\n", c.String("config"))
			if c.Bool("enabled") {
				return cli.Exit("", exitDisabled)
			}
			return nil
		},
	}
}

// checkForRPC is "ubus call o2o check", with which LuCI's form has a config judged before it is saved.
func checkForRPC(in io.Reader, out io.Writer) error {
	const maxCall = 1 << 20
	var call struct{ Text string }
	var reply struct {
		Error string `json:"error,omitempty"`
	}
	err := json.NewDecoder(io.LimitReader(in, maxCall)).Decode(&call)
	if err == nil {
		_, err = config.ParseDraft([]byte(call.Text))
	}
	if err != nil {
		reply.Error = err.Error()
	}
	return json.NewEncoder(out).Encode(reply)
}
