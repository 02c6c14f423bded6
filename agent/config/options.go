package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/sirupsen/logrus"

	"o2o/agent/internal/telemetry"
	"o2o/internal/value"
	"o2o/openwrt/uci"
)

const (
	openFlowPort   = 6653
	maxControllers = 16
	maxDiscover    = 4
	maxSubnets     = 64
	// maxTimeout is the longest timeout that an OpenFlow rule can carry.
	maxTimeout = 65535 * time.Second
	// maxSocketPath is what fits in a sockaddr_un.
	maxSocketPath = 107
	maxPath       = 4095
	// maxName is the kernel's limit for an interface name.
	maxName = 15
)

// A setter stores one value, or says what is allowed.
type setter func(value string) error

type option struct {
	name string
	set  setter
	many bool
}

func agentOptions(c *Config) []option {
	return []option{
		{name: "enabled", set: boolean(&c.Enabled)},
		{name: "bridge", set: interfaceName(&c.Bridge)},
		{name: "datapath", set: choice(&c.Datapath, []string{"system", "netdev"}, []string{"system", "netdev"})},
		{name: "ovs_rundir", set: absolutePath(&c.OVSRunDir, maxPath)},
		{name: "socket", set: absolutePath(&c.Socket, maxSocketPath)},
		{name: "controller", set: listOf(&c.Controllers, maxControllers, parseController), many: true},
		{name: "discover", set: listOf(&c.Discover, maxDiscover, parseDiscover), many: true},
		{name: "discover_port", set: number(&c.DiscoverPort, 1, 65535)},
		{name: "insecure_discovery", set: boolean(&c.InsecureDiscovery)},
		{name: "choose_by", set: choice(&c.ByRoundTrip, []string{"order", "round_trip"}, []bool{false, true})},
		{name: "rescan", set: duration(&c.Rescan, 0, maxTimeout)},
		{name: "tls", set: absolutePath(&c.TLS, maxPath)},
		{name: "control_subnet", set: listOf(&c.ControlSubnets, maxSubnets, parseSubnet), many: true},
		{name: "tcam_size", set: number(&c.TCAMSize, 1, 1_000_000)},
		{name: "probe_interval", set: duration(&c.ProbeInterval, 10*time.Millisecond, time.Hour)},
		{name: "dead_after", set: duration(&c.DeadAfter, 20*time.Millisecond, maxTimeout)},
		{name: "hold", set: duration(&c.Hold, time.Millisecond, time.Minute)},
		{name: "lease", set: duration(&c.Lease, time.Second, maxTimeout)},
		{name: "grace", set: duration(&c.Grace, 0, maxTimeout)},
		{name: "packet_in_rate", set: number(&c.PacketInRate, 1, 1_000_000)},
		{name: "transit", set: transit(c)},
		{name: "gateway", set: gateway(c), many: true},
		{name: "track_ip", set: listOf(&c.TrackIPs, maxTrackIPs, parseHost), many: true},
		{name: "conntrack_zone", set: number(&c.ConntrackZone, 0, 65535)},
		{name: "repair", set: boolean(&c.Repair)},
		{name: "battery", set: battery(&c.Battery)},
		{name: "weak_signal", set: number(&c.WeakSignal, -120, -1)},
		{name: "log_level", set: choice(&c.LogLevel, []string{"debug", "info", "warning", "error"},
			[]logrus.Level{logrus.DebugLevel, logrus.InfoLevel, logrus.WarnLevel, logrus.ErrorLevel})},
	}
}

func radioOptions(r *Radio) []option {
	return []option{
		{name: "device", set: interfaceName(&r.Device)},
		{name: "interface", set: interfaceName(&r.Interface)},
		{name: "rate", set: func(s string) error { return r.Rate.UnmarshalText([]byte(s)) }},
		{name: "replace_qdisc", set: boolean(&r.ReplaceQdisc)},
	}
}

func boolean(to *bool) setter {
	return func(s string) error {
		v, ok := uci.ParseBool(strings.ToLower(s))
		if !ok {
			return errors.New("must be 1 or 0 (or on/off, true/false, yes/no, enabled/disabled)")
		}
		*to = v
		return nil
	}
}

func choice[T any](to *T, words []string, values []T) setter {
	return func(s string) error {
		i := slices.Index(words, strings.ToLower(s))
		if i < 0 {
			return errors.New("must be one of " + strings.Join(words, ", "))
		}
		*to = values[i]
		return nil
	}
}

func transit(c *Config) setter {
	words := []string{"switch", "kernel", "auto"}
	inSwitch, inKernel := choice(&c.SwitchTransit, words, []bool{true, false, false}), choice(&c.KernelTransit, words, []bool{false, true, false})
	return func(s string) error {
		if err := inSwitch(s); err != nil {
			return err
		}
		return inKernel(s)
	}
}

func number(to *int, low, high int) setter {
	return func(s string) error {
		n, err := strconv.Atoi(s)
		if err != nil || n < low || n > high {
			return fmt.Errorf("must be a whole number from %d to %d", low, high)
		}
		*to = n
		return nil
	}
}

func duration(to *time.Duration, low, high time.Duration) setter {
	return func(s string) error {
		d, ok := value.Duration(s)
		if !ok || d < low || d > high {
			return fmt.Errorf("must be a time from %s to %.0fs, written like 500ms, 3s or 5m (a bare number is seconds)", low, high.Seconds())
		}
		*to = d
		return nil
	}
}

func absolutePath(to *string, limit int) setter {
	return func(s string) error {
		if !filepath.IsAbs(s) || len(s) > limit || strings.ContainsFunc(s, unicode.IsControl) {
			return fmt.Errorf("must be an absolute path of at most %d bytes, on one line", limit)
		}
		*to = filepath.Clean(s)
		return nil
	}
}

func battery(to *string) setter {
	return func(s string) error {
		if strings.EqualFold(s, telemetry.NoBattery) {
			*to = telemetry.NoBattery
		} else if absolutePath(to, maxPath)(s) != nil {
			return errors.New("must be none, or the absolute path of a file that holds a percentage")
		}
		return nil
	}
}

// interfaceName is stricter than the kernel, so that a name is never an option or
// a separator to ovs-vsctl, and never a special directory under /proc/sys/net.
func interfaceName(to *string) setter {
	const alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	return func(s string) error {
		if len(s) > maxName || strings.Trim(s, alphanumeric+"_.-") != "" || s[0] == '-' || s[0] == '.' {
			return fmt.Errorf("must be an interface name: at most %d letters, digits, _, . or -, not starting with . or -", maxName)
		}
		if slices.Contains([]string{"all", "default", "lo", "ovs-system", "ovs-netdev"}, s) {
			return errors.New("that name is reserved by Linux or Open vSwitch; use another")
		}
		*to = s
		return nil
	}
}

func listOf[T comparable](to *[]T, limit int, parse func(string) (T, error)) setter {
	return func(s string) error {
		v, err := parse(s)
		if err != nil || slices.Contains(*to, v) {
			return err
		}
		if len(*to) == limit {
			return fmt.Errorf("at most %d are allowed", limit)
		}
		*to = append(*to, v)
		return nil
	}
}

// parseController also takes ovs-vsctl's spelling, tcp:ADDRESS:PORT.
func parseController(s string) (netip.AddrPort, error) {
	s = strings.TrimPrefix(s, "tcp:")
	if !strings.Contains(s, ":") {
		s += ":" + strconv.Itoa(openFlowPort)
	}
	c, err := netip.ParseAddrPort(s)
	if err != nil || !c.Addr().Is4() || c.Port() == 0 {
		return c, errors.New("must be an IPv4 address with an optional port from 1 to 65535, such as 10.0.0.100 or 10.0.0.100:6653; host names are not looked up")
	}
	if a := c.Addr(); !a.IsGlobalUnicast() && !a.IsLoopback() && !a.IsLinkLocalUnicast() {
		return c, errors.New("must be the address of one host")
	}
	return c, nil
}

// parseDiscover keeps the prefix small: every address in it is a candidate that
// anyone can announce, and is out of every controller's reach.
func parseDiscover(s string) (netip.Prefix, error) {
	p, err := parseSubnet(s)
	if err != nil || p.Bits() < 24 {
		return p, errors.New("must be an IPv4 prefix of /24 or longer that is kept for controllers, such as 10.0.255.0/28")
	}
	return p, nil
}

func parseSubnet(s string) (netip.Prefix, error) {
	p, ok := value.Network(s)
	if !ok {
		return p, errors.New("must be an IPv4 subnet such as 10.0.0.0/16, or one address")
	}
	return p.Masked(), nil
}
