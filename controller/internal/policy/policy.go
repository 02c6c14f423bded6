// Package policy sends chosen traffic along chosen paths, also across legacy routers. The first router of
// a path rewrites the destination into an alias prefix, the others route on that, and the last restores it.
//
// Only Pusher does I/O. Elsewhere time is an argument, and nothing is safe for concurrent use.
package policy

import (
	"fmt"
	"net/netip"
	"reflect"
	"regexp"
	"slices"

	"go.yaml.in/yaml/v3"

	"o2o/controller/internal/compile"
	"o2o/internal/ipproto"
	"o2o/internal/value"
	"o2o/internal/yamlfile"
)

const (
	maxPolicies = compile.MaxPolicies
	// maxPath keeps packets that start with a TTL of 64 clear of the agents' loop guard.
	maxPath = 16
	// maxMatches bounds the rules of one policy at its ingress.
	maxMatches = 32
)

// A Policy sends some traffic from a network of its path's first router to a network of the last.
type Policy struct {
	Name        string         `yaml:"name"`
	Source      netip.Prefix   `yaml:"source"`
	Destination netip.Prefix   `yaml:"destination"`
	Protocol    ipproto.Number `yaml:"protocol"`
	Ports       value.Ports    `yaml:"ports"`
	SourcePorts value.Ports    `yaml:"source_ports"`
	Path        []netip.Addr   `yaml:"path"`
	Line        int            `yaml:"-"`
}

type file struct {
	Policies []Policy `yaml:"policies"`
}

// Parse reads a policy file. Errors start with name and a line.
func Parse(name string, data []byte) ([]Policy, error) {
	var f file
	if err := yamlfile.Decode(name, data, &f, file.check); err != nil {
		return nil, err
	}
	var nodes struct{ Policies []yaml.Node }
	if err := yaml.Unmarshal(data, &nodes); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	for i := range min(len(f.Policies), len(nodes.Policies)) {
		f.Policies[i].Line = nodes.Policies[i].Line
		for pair := range slices.Chunk(nodes.Policies[i].Content, 2) {
			if key := pair[0]; pair[1].Tag == "!!null" { // it would widen the policy
				return nil, fmt.Errorf("%s:%d: policies[%d].%s: is empty; leave it out for all", name, key.Line, i, key.Value)
			}
		}
	}
	return f.Policies, nil
}

func fault(path, format string, args ...any) *yamlfile.FieldError {
	return &yamlfile.FieldError{Path: path, Text: fmt.Sprintf(format, args...)}
}

func (f file) check() error {
	if f.Policies == nil { // as in a file that is being written
		return fault("", `there is no list of policies; write "policies: []" for none`)
	}
	if len(f.Policies) > maxPolicies {
		return fault("policies", "has %d items; the limit is %d", len(f.Policies), maxPolicies)
	}
	named := map[string]bool{}
	for i, p := range f.Policies {
		err := p.check()
		if err == nil && named[p.Name] {
			err = fault(".name", "%q is taken by an earlier policy", p.Name)
		}
		named[p.Name] = true
		if err != nil {
			return fault(fmt.Sprintf("policies[%d]%s", i, err.Path), "%s", err.Text)
		}
	}
	return nil
}

var plainName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN_.-]{0,63}$`)

func (p Policy) check() *yamlfile.FieldError {
	if !plainName.MatchString(p.Name) {
		return fault(".name", "%.80q must be 1 to 64 letters and digits, with _ . - after the first", p.Name)
	}
	for _, err := range []*yamlfile.FieldError{
		checkNetwork(".source", p.Source), checkNetwork(".destination", p.Destination),
		p.checkPorts(".ports", p.Ports), p.checkPorts(".source_ports", p.SourcePorts), p.checkPath(),
	} {
		if err != nil {
			return err
		}
	}
	if p.Source.Overlaps(p.Destination) {
		return fault(".destination", "%s overlaps the source, %s", p.Destination, p.Source)
	}
	if n := max(1, len(p.Ports)) * max(1, len(p.SourcePorts)); n > maxMatches {
		return fault("", "its ports take %d rules; the limit is %d", n, maxMatches)
	}
	return nil
}

func checkNetwork(key string, p netip.Prefix) *yamlfile.FieldError {
	switch {
	case !p.IsValid():
		return fault(key, "must be given, such as 192.168.1.0/24")
	case !p.Addr().Is4():
		return fault(key, "%s must be IPv4", p)
	case p != p.Masked():
		return fault(key, "%s has host bits; write %s or %s/32", p, p.Masked(), p.Addr())
	case isDefault(p):
		return fault(key, "%s must be a network that one router announces, not the Internet", p)
	}
	return nil
}

// isDefault includes the halves in which some gateways announce their default route.
func isDefault(p netip.Prefix) bool { return p.Bits() <= 1 }

func (p Policy) checkPorts(key string, ports []int) *yamlfile.FieldError {
	switch {
	case ports == nil:
		return nil
	case p.Protocol != ipproto.TCP && p.Protocol != ipproto.UDP:
		return fault(key, "needs protocol tcp or udp")
	case len(ports) == 0 || len(ports) > maxMatches:
		return fault(key, "must list 1 to %d ports, since each takes a rule, and has %d; leave it out for all", maxMatches, len(ports))
	}
	for i, port := range ports {
		if slices.Contains(ports[:i], port) {
			return fault(key, "%d must be listed once", port)
		}
	}
	return nil
}

func (p Policy) checkPath() *yamlfile.FieldError {
	if len(p.Path) < 2 || len(p.Path) > maxPath {
		return fault(".path", "must list 2 to %d routers, from the source's to the destination's", maxPath)
	}
	for i, addr := range p.Path {
		if !addr.Is4() || slices.Contains(p.Path[:i], addr) {
			return fault(fmt.Sprintf(".path[%d]", i), "must be a router's IPv4 address, and listed once")
		}
	}
	return nil
}

func (p Policy) same(o Policy) bool {
	p.Line = o.Line
	return reflect.DeepEqual(p, o)
}

// overlaps reports whether some packet matches both.
func (p *Policy) overlaps(o *Policy) bool {
	// For networks this is Overlaps, at a fraction of its cost.
	nest := func(a, b netip.Prefix) bool { return a.Contains(b.Addr()) || b.Contains(a.Addr()) }
	share := func(a, b []int) bool {
		return a == nil || b == nil || slices.ContainsFunc(a, func(port int) bool { return slices.Contains(b, port) })
	}
	return nest(p.Source, o.Source) && nest(p.Destination, o.Destination) &&
		(p.Protocol == 0 || o.Protocol == 0 || p.Protocol == o.Protocol) && share(p.Ports, o.Ports) && share(p.SourcePorts, o.SourcePorts)
}

// depths ranks each policy below the earlier ones that it overlaps. Unlike its place in the file,
// a rank stays as it is when other policies come and go, and so do its rules.
func depths(policies []Policy) []int {
	depth := make([]int, len(policies))
	for i := range policies {
		for j := range i {
			if depth[j] >= depth[i] && policies[i].overlaps(&policies[j]) {
				depth[i] = depth[j] + 1
			}
		}
	}
	return depth
}
