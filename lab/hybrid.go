package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// Bridge is the name of every hybrid node's bridge, unless its options say otherwise.
const Bridge = "br-o2o"

// The agent's modes.
const (
	SDN       = "sdn"
	Emergency = "emergency"
)

// createDatabases makes one OVS database and gives every hybrid node a copy.
func (l *Lab) createDatabases() error {
	var image []byte
	for _, n := range l.Nodes {
		if n.Kind != Hybrid {
			continue
		}
		var err error
		if image == nil {
			image, err = n.createDatabase()
		} else {
			err = os.WriteFile(n.file("conf.db"), image, 0o600)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) createDatabase() ([]byte, error) {
	if err := need("ovsdb-tool"); err != nil {
		return nil, err
	}
	// By default every switch starts threads for all cores of the machine.
	const root = `["Open_vSwitch", {"op": "insert", "table": "Open_vSwitch", "row":
		{"other_config": ["map", [["n-handler-threads", "1"], ["n-revalidator-threads", "1"]]]}}]`
	db := n.file("conf.db")
	for _, args := range [][]string{{"create", db}, {"transact", db, root}} {
		if _, err := n.Run("ovsdb-tool", args...); err != nil {
			return nil, err
		}
	}
	return os.ReadFile(db)
}

func (n *Node) file(name string) string { return filepath.Join(n.Dir, name) }

// ConfigPath is the agent's config file.
func (n *Node) ConfigPath() string { return n.file("o2o.conf") }

// ManagementSocket is the OpenFlow socket of the node's bridge.
func (n *Node) ManagementSocket() string { return n.file(Bridge + ".mgmt") }

func (n *Node) bootHybrid() error {
	common := []string{"--pidfile", "--no-chdir", "-vsyslog:off", "-vconsole:info"}
	n.DB = n.newProcess("ovsdb-server", slices.Concat(
		[]string{"ovsdb-server", n.file("conf.db"), "--remote=punix:" + n.file("db.sock")}, common)...)
	if n.lab.topology.Datapath == "netdev" {
		common = append(common, "--disable-system")
	}
	n.Switch = n.newProcess("ovs-vswitchd", slices.Concat([]string{"ovs-vswitchd", "unix:" + n.file("db.sock")}, common)...)
	agent := []string{n.lab.program("o2o"), "run", "--config", n.ConfigPath()}
	if n.Revives {
		agent = append(agent, "--start-ovs", n.StartOVSProgram())
	}
	n.Agent = n.newProcess("o2o", agent...)
	if err := errors.Join(n.serveStarts(), n.Configure(nil), n.writeWrapper(), n.watchLinks()); err != nil {
		return err
	}
	for _, step := range []struct {
		skip bool
		do   func() error
	}{{n.NoAddress, n.AddAddresses}, {n.NoOVS, n.StartOVS}, {n.NoAgent, n.Agent.Start}} {
		if step.skip {
			continue
		}
		if err := step.do(); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lab) program(name string) string { return filepath.Join(l.programs.Dir, name) }

// writeWrapper writes the o2o that a user's shell finds first. It names the node's config file.
func (n *Node) writeWrapper() error {
	const script = `#!/bin/sh
case $1 in '' | -* | help) exec %[1]s "$@" ;; esac
command=$1
shift
exec %[1]s "$command" --config %[2]s "$@"
`
	if err := os.Mkdir(n.file("bin"), 0o700); err != nil {
		return err
	}
	return os.WriteFile(n.file("bin/o2o"), fmt.Appendf(nil, script, quote(n.lab.program("o2o")), quote(n.ConfigPath())), 0o700)
}

// quote makes one word of s, for the shell and for UCI alike.
func quote(s string) string { return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'" }

// Configure writes the agent's config file again, with options on top of those of the topology.
// The agent reads it when it next starts.
func (n *Node) Configure(options map[string]string) error {
	all := map[string]string{"datapath": n.lab.topology.Datapath, "ovs_rundir": n.Dir, "socket": n.file("o2o.sock")}
	all["battery"] = "none" // or every router would report that of the laptop that runs the lab
	for _, layer := range []map[string]string{n.lab.topology.Options, n.Options, options} {
		maps.Copy(all, layer)
	}
	return os.WriteFile(n.ConfigPath(), []byte(agentConfig(n.NodeSpec, all)), 0o600)
}

func agentConfig(n NodeSpec, options map[string]string) string {
	var b strings.Builder
	b.WriteString("config agent 'main'\n")
	for _, name := range slices.Sorted(maps.Keys(options)) {
		keyword, values := "option", []string{options[name]}
		if slices.Contains([]string{"controller", "control_subnet", "gateway", "track_ip"}, name) {
			keyword, values = "list", strings.Fields(options[name])
		}
		for _, v := range values {
			if v != "" {
				fmt.Fprintf(&b, "\t%s %s %s\n", keyword, name, quote(v))
			}
		}
	}
	for i, radio := range n.Radios {
		fmt.Fprintf(&b, "\nconfig radio\n\toption device '%s'\n\toption interface '%s'\n", n.device(i), meshInterface(i))
		if radio.AgentRate > 0 {
			fmt.Fprintf(&b, "\toption rate '%.3fkbit'\n", float64(radio.AgentRate)/float64(Kbit))
		}
	}
	return b.String()
}

// StartOVS starts whichever of ovsdb-server and ovs-vswitchd is not running.
func (n *Node) StartOVS() error {
	n.starter.mu.Lock()
	defer n.starter.mu.Unlock()
	if n.DB.PID() == 0 {
		if err := n.DB.Start(); err != nil {
			return err
		}
	}
	// A switch that finds no database tries again only after a second.
	if err := Until(20*time.Second, n.DB.String()+" to listen", func() error {
		conn, err := new(net.Dialer).DialContext(context.Background(), "unix", n.file("db.sock"))
		if err != nil {
			return fmt.Errorf("%w; its log ends:\n%s", err, tail(n.DB.Log(), 5))
		}
		return conn.Close()
	}); err != nil || n.Switch.PID() != 0 {
		return err
	}
	return n.Switch.Start()
}

// O2O runs "o2o COMMAND --config FILE ARGS..." on the node and returns its standard output.
func (n *Node) O2O(command string, args ...string) (string, error) {
	return n.Run(n.lab.program("o2o"), append([]string{command, "--config", n.ConfigPath()}, args...)...)
}

// Status is the part of "o2o status --json" that every version of the agent has.
type Status struct {
	Mode       string    `json:"mode"`
	Since      time.Time `json:"since"`
	Controller struct {
		Address string `json:"address"`
	} `json:"controller"`
	TCAM struct {
		Used int `json:"used"`
		Size int `json:"size"`
	} `json:"tcam"`
	SRAM struct {
		Used int `json:"used"`
	} `json:"sram"`
}

// Status asks the node's agent.
func (n *Node) Status() (Status, error) {
	var s Status
	out, err := n.O2O("status", "--json")
	if err != nil {
		return s, err
	}
	if err := json.Unmarshal([]byte(out), &s); err != nil {
		return s, fmt.Errorf("%s: o2o status --json: %w", n.Name, err)
	}
	return s, nil
}

// WaitStatus waits until the agent's status satisfies ok, and returns that status.
func (n *Node) WaitStatus(timeout time.Duration, what string, ok func(Status) bool) (Status, error) {
	var s Status
	err := Until(timeout, what+" on "+n.Name, func() (err error) {
		if s, err = n.Status(); err == nil && !ok(s) {
			err = fmt.Errorf("the status is %+v", s)
		}
		return err
	})
	if err != nil {
		return s, fmt.Errorf("%w; the agent's log ends:\n%s", err, tail(n.Agent.Log(), 10))
	}
	return s, nil
}

// WaitMode waits until the agent is in mode, and returns its status.
func (n *Node) WaitMode(mode string, timeout time.Duration) (Status, error) {
	return n.WaitStatus(timeout, mode+" mode", func(s Status) bool { return s.Mode == mode })
}

// StartTestController starts ovs-testcontroller, a learning switch, on port 6653 of the node.
// With --normal among args its rules flood, which here forwards as OLSR would; with --noflow it installs none.
func (n *Node) StartTestController(args ...string) (*Process, error) {
	return n.Start("ovs-testcontroller", append([]string{"-O", "OpenFlow13", "-vsyslog:off", "ptcp:6653"}, args...)...)
}
