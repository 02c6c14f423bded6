package kept

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"syscall"
	"time"

	"o2o/lab"
	"o2o/lab/sandbox"
)

// Client is a kept lab, seen from outside its sandbox.
type Client struct {
	pid    int
	socket string
}

// Find returns the running lab of that name.
func Find(name string) (*Client, error) {
	path, err := socketPath(name)
	if err != nil {
		return nil, err
	}
	if os.Geteuid() != 0 {
		return nil, errors.New("only root can reach a lab: run this with sudo")
	}
	switch pids := sandbox.Find(path); len(pids) {
	case 0:
		return nil, fmt.Errorf("no lab named %q is up; start one with o2o-lab up FILE", name)
	case 1:
		return &Client{pid: pids[0], socket: sandbox.Path(pids[0], path)}, nil
	default:
		return nil, fmt.Errorf("several labs are named %q (processes %v); end all but one", name, pids)
	}
}

func (c *Client) call(req request) (reply, error) {
	conn, rep, err := c.open(context.Background(), req)
	if err == nil {
		_ = conn.Close() // the answer is in
	}
	return rep, err
}

// open makes a request, and leaves the connection open if it succeeds.
func (c *Client) open(ctx context.Context, req request) (net.Conn, reply, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.socket)
	if err != nil {
		return nil, reply{}, fmt.Errorf("reach the lab: %w", err)
	}
	rep, err := exchange(conn, req)
	if err != nil {
		_ = conn.Close() // err says more
		return nil, rep, err
	}
	return conn, rep, nil
}

// exchange sends a line and reads one. Neither side sends more before it has the other's, so a buffer swallows nothing.
func exchange(conn net.Conn, req request) (rep reply, err error) {
	if err := errors.Join(conn.SetDeadline(time.Now().Add(requestTimeout)), json.NewEncoder(conn).Encode(req)); err != nil {
		return rep, fmt.Errorf("ask the lab: %w", err)
	}
	if err := readLine(conn, &rep); err != nil {
		return rep, fmt.Errorf("the lab did not answer: %w", err)
	}
	if rep.Error != "" {
		return rep, errors.New(rep.Error)
	}
	return rep, conn.SetDeadline(time.Time{})
}

// Check returns an error unless the lab has such a node.
func (c *Client) Check(node string) error {
	_, err := c.call(request{Verb: verbEnter, Node: node})
	return err
}

// Nodes returns the table of Describe.
func (c *Client) Nodes() (string, error) {
	rep, err := c.call(request{Verb: verbNodes})
	return rep.Text, err
}

// SetLink is lab.Lab.SetLinks for one link.
func (c *Client) SetLink(l lab.Link) error {
	_, err := c.call(request{Verb: verbLink, Node: l.A, To: l.B, Channel: l.Channel, Loss: float64(l.Loss), Rate: int64(l.Rate)})
	return err
}

// Restore is lab.Lab.Restore.
func (c *Client) Restore(a, b string) error {
	_, err := c.call(request{Verb: verbRestore, Node: a, To: b})
	return err
}

// SetRadio is lab.Node.SetRadio.
func (c *Client) SetRadio(node string, radio int, on bool) error {
	_, err := c.call(request{Verb: verbRadio, Node: node, Radio: radio, On: on})
	return err
}

// Exec replaces this process with a command on the node, in the current directory.
// The command joins the sandbox, so it ends with the lab.
func (c *Client) Exec(node string, command []string) error {
	rep, err := c.call(request{Verb: verbEnter, Node: node})
	if err != nil {
		return err
	}
	nsenter, err := exec.LookPath("nsenter")
	if err != nil {
		return fmt.Errorf("%w; install the Debian package util-linux", err)
	}
	dir, err := os.Getwd()
	if _, hidden := os.Stat(sandbox.Path(c.pid, dir)); err != nil || hidden != nil {
		dir = "/"
	}
	// nsenter forks, and passes no signal on. So its end has to end the command.
	enter := []string{"nsenter", "--target", strconv.Itoa(c.pid), "--mount", "--pid", "--net", "setpriv", "--pdeathsig", "TERM", "env", "-C", dir}
	return syscall.Exec(nsenter, slices.Concat(enter, rep.Argv, command), os.Environ())
}

// Down ends the lab and waits until it is gone.
func (c *Client) Down() error {
	if err := syscall.Kill(c.pid, syscall.SIGTERM); err != nil {
		return fmt.Errorf("end the lab: %w", err)
	}
	return lab.Until(requestTimeout, "the lab to end", func() error {
		if c.running() {
			return fmt.Errorf("process %d still runs", c.pid)
		}
		return nil
	})
}

func (c *Client) running() bool {
	_, err := os.Stat(sandbox.Path(c.pid, "/"))
	return err == nil
}
