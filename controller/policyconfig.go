package controller

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"o2o/controller/internal/policy"
)

// PolicyConfig is the part of the settings under "policies". docs/policies.md describes it.
type PolicyConfig struct {
	File        string         `yaml:"file"`
	Pool        netip.Prefix   `yaml:"pool"`
	Probe       time.Duration  `yaml:"probe"`
	Push        []string       `yaml:"push,omitempty"`
	PushTimeout time.Duration  `yaml:"push_timeout"`
	MaxRoutes   int            `yaml:"max_routes"`
	Interface   string         `yaml:"interface"`
	Routers     []LegacyRouter `yaml:"routers,omitempty"`
}

// LegacyRouter holds what differs for one router that takes static routes.
type LegacyRouter struct {
	Address   netip.Addr `yaml:"address"`
	MaxRoutes int        `yaml:"max_routes"`
	Device    string     `yaml:"device"`
	Interface string     `yaml:"interface"`
}

func defaultPolicyConfig() PolicyConfig {
	return PolicyConfig{
		Pool:  netip.MustParsePrefix("198.19.0.0/16"), // for benchmarks, by RFC 2544: the Internet does not route it
		Probe: 500 * time.Millisecond, PushTimeout: 10 * time.Second, MaxRoutes: 10_000, Interface: "mesh",
	}
}

// These names go into shell commands.
var deviceName, uciName = regexp.MustCompile(`^\w[\w.-]{0,14}$`), regexp.MustCompile(`^\w{1,64}$`)

func (p PolicyConfig) check(k *checker) {
	const mostRoutes = 10_000_000
	start := p.Pool.Addr()
	k.require(start.Is4() && p.Pool == p.Pool.Masked() && p.Pool.Bits() >= 8 && start.IsGlobalUnicast() && start.As4()[0] > 0 && start.As4()[0] < 224,
		"policies.pool", p.Pool.String(), "a unicast IPv4 network no larger than a /8, with no host bits")
	k.duration("policies.probe", p.Probe, 500*time.Millisecond, 30*time.Second)
	k.duration("policies.push_timeout", p.PushTimeout, 100*time.Millisecond, 5*time.Minute)
	k.number("policies.max_routes", float64(p.MaxRoutes), 1, mostRoutes)
	k.require(uciName.MatchString(p.Interface), "policies.interface", strconv.Quote(p.Interface), "the name of a UCI interface")
	if len(p.Push) > 0 {
		has := func(word string) bool {
			return slices.ContainsFunc(p.Push[1:], func(arg string) bool { return strings.Contains(arg, word) })
		}
		k.require(p.Push[0] != "" && has("{router}") && (has("{command}") || has("{action}") && has("{alias}") && has("{via}")),
			"policies.push", "the list", `a program and arguments with "{router}" and "{command}", or with "{router}", "{action}", "{alias}" and "{via}"`)
	}
	listed := map[netip.Addr]bool{}
	for i, r := range p.Routers {
		path := fmt.Sprintf("policies.routers[%d]", i)
		k.require(r.Address.Is4() && !listed[r.Address], path+".address", "it", "an IPv4 address, listed only once")
		k.number(path+".max_routes", float64(r.MaxRoutes), 0, mostRoutes)
		k.require(r.Device == "" || deviceName.MatchString(r.Device), path+".device", strconv.Quote(r.Device), "the name of a device")
		k.require(r.Interface == "" || uciName.MatchString(r.Interface), path+".interface", strconv.Quote(r.Interface), "the name of a UCI interface")
		listed[r.Address] = true
	}
}

func (p PolicyConfig) settings(idle time.Duration) policy.Settings {
	s := policy.Settings{
		Pool: p.Pool, Probe: p.Probe, Idle: idle, Pushes: len(p.Push) > 0,
		Legacy: map[netip.Addr]policy.Legacy{}, Default: policy.Legacy{MaxRoutes: p.MaxRoutes, Interface: p.Interface},
	}
	for _, r := range p.Routers {
		s.Legacy[r.Address] = policy.Legacy{MaxRoutes: r.MaxRoutes, Device: r.Device, Interface: r.Interface}
	}
	return s
}
