package controller

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"o2o/controller/internal/gateway"
	"o2o/controller/internal/island"
	"o2o/controller/internal/monitor"
	"o2o/internal/bitrate"
	"o2o/internal/yamlfile"
)

// Config is the controller's settings. docs/controller.md describes them.
type Config struct {
	Listen    string        `yaml:"listen"`
	HTTP      string        `yaml:"http"`
	Topology  string        `yaml:"topology"`
	Poll      time.Duration `yaml:"poll"`
	State     string        `yaml:"state"`
	DataDir   string        `yaml:"data_dir"`
	TLS       string        `yaml:"tls"`
	TokenFile string        `yaml:"token_file"`
	Revoked   string        `yaml:"revoked,omitempty"`
	Origins   []string      `yaml:"origins,omitempty"`

	NAT             bool      `yaml:"nat"`
	Sticky          bool      `yaml:"sticky"`
	MaxDetour       float64   `yaml:"max_detour"`
	Gateways        []Gateway `yaml:"gateways"`
	DefaultCapacity float64   `yaml:"default_capacity"`

	Idle     time.Duration `yaml:"idle"`
	Remember time.Duration `yaml:"remember"`
	Learn    time.Duration `yaml:"learn"`
	MaxFlows int           `yaml:"max_flows"`

	InsideFlows  bool          `yaml:"inside_flows"`
	StatsMin     time.Duration `yaml:"stats_min"`
	StatsMax     time.Duration `yaml:"stats_max"`
	Links        []Link        `yaml:"links,omitempty"`
	LinkCapacity bitrate.Rate  `yaml:"link_capacity,omitempty"`

	Requests RequestConfig `yaml:"requests"`
	Policies PolicyConfig  `yaml:"policies"`
}

// Link gives the link between two routers a capacity.
type Link struct {
	A        netip.Addr   `yaml:"a"`
	B        netip.Addr   `yaml:"b"`
	Capacity bitrate.Rate `yaml:"capacity"`
	Cable    bool         `yaml:"cable"`
}

// Gateway gives one gateway's uplink a capacity.
type Gateway struct {
	Address netip.Addr `yaml:"address"`
	// Capacity is a weight or, with CapacityIsRate, in bit/s.
	Capacity       float64 `yaml:"capacity"`
	CapacityIsRate bool    `yaml:"-"`
}

// gatewayEntry is a Gateway as a file has it.
type gatewayEntry struct {
	Address  netip.Addr   `yaml:"address"`
	Capacity weightOrRate `yaml:"capacity"`
}

// UnmarshalYAML reads a capacity such as 2.5 or 50mbit.
func (g *Gateway) UnmarshalYAML(decode func(into any) error) error {
	var entry gatewayEntry
	err := decode(&entry)
	*g = Gateway{Address: entry.Address, Capacity: entry.Capacity.value, CapacityIsRate: entry.Capacity.isRate}
	return err
}

// MarshalYAML writes what UnmarshalYAML reads.
func (g Gateway) MarshalYAML() (any, error) {
	return gatewayEntry{g.Address, weightOrRate{g.Capacity, g.CapacityIsRate}}, nil
}

type weightOrRate struct {
	value  float64
	isRate bool
}

func (w *weightOrRate) UnmarshalText(text []byte) error {
	if weight, ok := yamlfile.Number(string(text)); ok {
		w.value = weight
		return nil
	}
	var rate bitrate.Rate
	err := rate.UnmarshalText(text)
	if err != nil && rate == 0 {
		return errors.New("must be a weight, such as 2.5, or a rate with kbit, mbit or gbit, such as 50mbit")
	}
	*w = weightOrRate{float64(rate), true}
	return err
}

func (w weightOrRate) MarshalYAML() (any, error) {
	if w.isRate {
		return bitrate.Rate(w.value), nil
	}
	return w.value, nil
}

// DefaultConfig returns the settings that hold without a file.
func DefaultConfig() Config {
	return Config{
		Listen: ":6653", HTTP: "127.0.0.1:8653", Topology: "http://127.0.0.1:9090", Poll: 5 * time.Second,
		NAT: true, Sticky: true, MaxDetour: 3, DefaultCapacity: 1, Idle: 30 * time.Second, MaxFlows: 100_000,
		Remember:    2*time.Hour + 4*time.Minute, // how long a NAT keeps a quiet TCP connection, by RFC 5382
		Learn:       3 * time.Minute,             // and how long Linux keeps a quiet UDP stream, at most
		InsideFlows: true, StatsMin: time.Second, StatsMax: 10 * time.Second,
		Requests: defaultRequestConfig(), Policies: defaultPolicyConfig(),
	}
}

// completed gives their defaults to the settings that a Config built from nothing may lack.
func (c Config) completed() Config {
	defaults := DefaultConfig()
	c.StatsMin, c.StatsMax = cmp.Or(c.StatsMin, defaults.StatsMin), cmp.Or(c.StatsMax, max(c.StatsMin, defaults.StatsMax))
	c.Requests = cmp.Or(c.Requests, defaults.Requests)
	if c.Policies.File == "" && !c.Policies.Pool.IsValid() {
		c.Policies = defaults.Policies
	}
	return c
}

// LoadConfig reads a file over the defaults. Errors start with the path and a line.
func LoadConfig(path string) (Config, error) {
	data, err := yamlfile.Read(path)
	if err != nil {
		return Config{}, err
	}
	c, err := parseConfig(path, data)
	c.findBeside(path)
	return c, err
}

func parseConfig(name string, data []byte) (Config, error) {
	c := DefaultConfig()
	err := yamlfile.Decode(name, data, &c, Config.check)
	return c, err
}

// A checker keeps the first fault that it finds in the settings.
type checker struct{ first error }

func (k *checker) require(ok bool, path, value, rule string) {
	if !ok && k.first == nil {
		k.first = &yamlfile.FieldError{Path: path, Text: value + " must be " + rule}
	}
}

func (k *checker) duration(path string, d, low, high time.Duration) {
	k.require(d >= low && d <= high, path, d.String(), fmt.Sprintf("from %s to %s", low, high))
}

func (k *checker) number(path string, v, low, high float64) {
	plain := func(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }
	k.require(v >= low && v <= high, path, plain(v), "from "+plain(low)+" to "+plain(high))
}

func (c Config) check() error {
	k := new(checker)
	const minCapacity, maxCapacity = 0.001, 1e12
	k.require(isHostPort(c.Listen), "listen", strconv.Quote(c.Listen), "HOST:PORT or :PORT, such as :6653")
	k.require(isHostPort(c.HTTP), "http", strconv.Quote(c.HTTP), "HOST:PORT or :PORT, such as 127.0.0.1:8653")
	k.require(isSource(c.Topology), "topology", strconv.Quote(redact(c.Topology)), "a path or a URL, such as http://127.0.0.1:9090")
	for i, origin := range c.Origins {
		k.require(originOf(origin) != "", fmt.Sprintf("origins[%d]", i), strconv.Quote(redact(origin)), "a URL such as http://mesh.example")
	}
	k.duration("poll", c.Poll, time.Second, time.Hour)
	k.number("max_detour", c.MaxDetour, 0, 10_000)
	k.number("default_capacity", c.DefaultCapacity, minCapacity, maxCapacity)
	k.duration("idle", c.Idle, 2*time.Second, 18*time.Hour)
	k.require(c.Idle%time.Second == 0, "idle", c.Idle.String(), "whole seconds")
	k.duration("remember", c.Remember, 0, 7*24*time.Hour)
	k.duration("learn", c.Learn, 0, 7*24*time.Hour)
	k.number("max_flows", float64(c.MaxFlows), 1, 1_000_000)
	listed := map[netip.Addr]bool{}
	for i, g := range c.Gateways {
		path := fmt.Sprintf("gateways[%d]", i)
		k.require(g.Address.IsValid(), path, "address", "given")
		k.require(g.Address.Is4(), path+".address", g.Address.String(), "an IPv4 address")
		k.require(!listed[g.Address], path+".address", g.Address.String(), "listed only once")
		k.number(path+".capacity", g.Capacity, minCapacity, maxCapacity)
		if c.Gateways[0].CapacityIsRate {
			k.require(g.CapacityIsRate, path+".capacity", fmt.Sprint(g.Capacity), "a rate such as 50mbit, like the first gateway's: weights and rates don't mix")
			k.require(c.DefaultCapacity == DefaultConfig().DefaultCapacity, "default_capacity", "this weight", "left out when the gateways have rates")
		} else {
			k.require(!g.CapacityIsRate, path+".capacity", bitrate.Rate(g.Capacity).String(), "a plain number, like the first gateway's: weights and rates don't mix")
		}
		listed[g.Address] = true
	}
	c.checkMonitoring(k)
	c.Requests.check(k)
	c.Policies.check(k)
	return k.first
}

func (c Config) checkMonitoring(k *checker) {
	k.duration("stats_min", c.StatsMin, 500*time.Millisecond, time.Hour)
	k.duration("stats_max", c.StatsMax, c.StatsMin, time.Hour)
	listed := map[[2]netip.Addr]bool{}
	for i, l := range c.Links {
		path := fmt.Sprintf("links[%d]", i)
		k.require(l.A.Is4() && l.B.Is4() && l.A != l.B, path, "a and b", "the IPv4 addresses of two routers")
		k.require(l.Capacity > 0, path, "capacity", "given")
		k.require(!listed[[2]netip.Addr{l.A, l.B}], path, fmt.Sprintf("the link of %s and %s", l.A, l.B), "listed only once")
		listed[[2]netip.Addr{l.A, l.B}], listed[[2]netip.Addr{l.B, l.A}] = true, true
	}
}

func isHostPort(s string) bool {
	_, port, err := net.SplitHostPort(s)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	return err == nil
}

// originOf returns a URL's origin as a browser writes it, or "" if it has none.
func originOf(text string) string {
	u, err := url.Parse(strings.ToLower(text))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return ""
	}
	return u.Scheme + "://" + strings.TrimSuffix(u.Host, map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
}

// isSource catches what no amount of trying again would make a topology source.
func isSource(s string) bool {
	if !strings.Contains(s, "://") {
		return s != "" && !isHostPort(s)
	}
	u, err := url.Parse(s)
	return err == nil && (u.Scheme == "file" || (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "")
}

// redact hides the user and the password of a URL, even of one that does not parse.
func redact(source string) string {
	scheme, rest, isURL := strings.Cut(source, "://")
	if at := strings.LastIndex(rest, "@"); isURL && at >= 0 {
		return scheme + "://" + rest[at+1:]
	}
	return source
}

func (c Config) island() island.Config {
	weights, rates := map[netip.Addr]float64{}, map[netip.Addr]float64{}
	for _, g := range c.Gateways {
		if g.CapacityIsRate {
			rates[g.Address] = g.Capacity
		} else {
			weights[g.Address] = g.Capacity
		}
	}
	var links []monitor.LinkConfig
	for _, l := range c.Links {
		links = append(links, monitor.LinkConfig{A: l.A, B: l.B, Capacity: float64(l.Capacity), Cable: l.Cable})
	}
	return island.Config{
		Inside: c.InsideFlows, MaxDetour: c.MaxDetour, TopologyLasts: max(3*c.Poll, 15*time.Second),
		Config: gateway.Config{
			NAT: c.NAT, Sticky: c.Sticky, Weights: weights, DefaultWeight: c.DefaultCapacity, Rates: rates,
			Idle: c.Idle, Remember: c.Remember, Learn: c.Learn, MaxFlows: c.MaxFlows,
		},
		Monitor: monitor.Config{
			MinInterval: c.StatsMin, MaxInterval: c.StatsMax,
			Links: links, LinkCapacity: float64(c.LinkCapacity),
		},
	}
}

// String returns the settings as a file would have them.
func (c Config) String() string {
	c.Topology = redact(c.Topology)
	text, _ := yaml.Marshal(c) // fails only for types that Config does not have
	return string(text)
}
