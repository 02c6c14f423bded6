package policy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

// routeMetric tells our routes from others, and lets a routing daemon's route to the same prefix win.
const routeMetric = 4242

// A Route is a static route to an alias. One without a next hop is to be removed.
type Route struct {
	Router, Via netip.Addr
	Alias       netip.Prefix
	Legacy
}

// ip returns the shell command that adds or removes the route. It may be run twice.
func (r Route) ip() string {
	if !r.Via.IsValid() {
		return fmt.Sprintf("ip route del %[1]s metric %[2]d 2>/dev/null || ! ip route show %[1]s | grep -q 'metric %[2]d'", r.Alias, routeMetric)
	}
	device := cmp.Or(r.Device, fmt.Sprintf(`"$(ip route get %s | sed -n 's/.* dev \([^ ]*\).*/\1/p')"`, r.Via))
	return fmt.Sprintf("ip route replace %s via %s dev %s onlink metric %d", r.Alias, r.Via, device, routeMetric)
}

// uci returns the same for OpenWrt's configuration, which outlasts a reboot. A commit must follow.
func (r Route) uci() string {
	section := "network.o2o_" + strings.NewReplacer(".", "_", "/", "_").Replace(r.Alias.String())
	if !r.Via.IsValid() {
		return "uci -q delete " + section
	}
	return fmt.Sprintf("uci set %[1]s=route; uci set %[1]s.interface=%[2]s; uci set %[1]s.target=%[3]s; uci set %[1]s.gateway=%[4]s; uci set %[1]s.onlink=1; uci set %[1]s.metric=%[5]d",
		section, r.Interface, r.Alias, r.Via, routeMetric)
}

// A Job adds the static routes of one alias, in order, or removes them.
type Job struct {
	Routes []Route
	// Undo names the routers that lose their route again if another cannot be added: those that had none.
	Undo []netip.Addr
}

// A Result says what a Job has done.
type Result struct {
	// Tried lists the routers that may have got a route, and Removed those that surely have none.
	Tried, Removed []netip.Addr
	Err            error
}

// Do carries the job out with a function that changes one route.
func (j Job) Do(change func(Route) error) (result Result) {
	var removals []Route
	for _, r := range j.Routes {
		if !r.Via.IsValid() {
			removals = append(removals, r)
			continue
		}
		// A command that fails may have done its work first.
		result.Tried = append(result.Tried, r.Router)
		if slices.Contains(j.Undo, r.Router) {
			removals = slices.Insert(removals, 0, Route{Router: r.Router, Alias: r.Alias})
		}
		result.Err = change(r)
		if result.Err != nil {
			break
		}
	}
	if len(result.Tried) > 0 && result.Err == nil {
		return result
	}
	for _, r := range removals {
		if err := change(r); err != nil {
			result.Err = cmp.Or(result.Err, err)
		} else {
			result.Removed = append(result.Removed, r.Router)
		}
	}
	return result
}

// A Pusher changes static routes by the operator's command.
type Pusher struct {
	// Command is a program and its arguments. Only addresses and checked names are ever put into them.
	Command []string
	Timeout time.Duration
}

// Change runs the command for one route, and waits for it.
func (p Pusher) Change(ctx context.Context, r Route) error {
	action, next := "remove", ""
	if r.Via.IsValid() {
		action, next = "add", r.Via.String()
	}
	fill := strings.NewReplacer("{router}", r.Router.String(), "{command}", r.ip(), "{action}", action, "{alias}", r.Alias.String(), "{via}", next)
	var args []string
	for _, arg := range p.Command[1:] {
		args = append(args, fill.Replace(arg))
	}
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	var said excerpt
	cmd := exec.CommandContext(ctx, p.Command[0], args...)
	// In a session of its own it cannot ask a terminal for a password, and its children end with it.
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr, cmd.WaitDelay = &said, &said, &syscall.SysProcAttr{Setsid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	switch err := cmd.Run(); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay): // such as ssh leaving a master connection behind
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("%s the route to %s on %s: the command took over %s", action, r.Alias, r.Router, p.Timeout)
	default:
		return fmt.Errorf("%s the route to %s on %s: %w: %q", action, r.Alias, r.Router, err, bytes.TrimSpace(said))
	}
}

// An excerpt keeps the end of what is written to it.
type excerpt []byte

func (e *excerpt) Write(b []byte) (int, error) {
	const keep = 200
	*e = append(*e, b...)
	*e = (*e)[max(0, len(*e)-keep):]
	return len(b), nil
}
