package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"o2o/controller/api"
)

// TwoEdges returns the policy-routing paper's TP1: two hybrid edges, four legacy routers and nine links.
// The paper's text names seven of them; lr1 - lr3 and lr2 - lr3 are guesses. The agents expect a controller on s1.
//
//	          lr1 --- lr2
//	a --- s1 <  |  X       > s2 --- b
//	          lr3 --- lr4
func TwoEdges() Topology {
	return Topology{
		Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []NodeSpec{
			{Name: "s1", LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: "s2", LAN: netip.MustParsePrefix("192.168.2.1/24")},
			{Name: "lr1", Kind: Legacy}, {Name: "lr2", Kind: Legacy}, {Name: "lr3", Kind: Legacy}, {Name: "lr4", Kind: Legacy},
			{Name: "a", Kind: Host, Router: "s1"}, {Name: "b", Kind: Host, Router: "s2"},
		},
		Links: slices.Concat(Chain("s1", "lr1", "lr2", "s2"), Chain("s1", "lr3", "lr4", "s2"), Chain("lr4", "lr1", "lr3", "lr2")),
	}
}

const policyFile = "policies.yaml"

// StartPolicyController is StartController with a policy file that SetPolicies writes. If push is set,
// the controller changes static routes by a command that stands in for ssh.
func (n *Node) StartPolicyController(push bool) (Controller, error) {
	config, err := n.PolicyConfig(push)
	if err != nil {
		return Controller{}, err
	}
	return n.StartController(config)
}

// PolicyConfig writes the files of StartPolicyController, and returns the settings that name them.
func (n *Node) PolicyConfig(push bool) (string, error) {
	config := fmt.Sprintf("policies:\n  file: %q\n", n.file(policyFile))
	err := os.WriteFile(n.file(policyFile), []byte("policies: []\n"), 0o600)
	if push {
		script := "case $1 in\n"
		for _, r := range n.lab.Nodes {
			if r.isRouter() {
				script += fmt.Sprintf("%s) exec ip netns exec %s sh -c \"$2\";;\n", r.Addr(), r.name)
			}
		}
		err = errors.Join(err, os.WriteFile(n.file("push"), []byte(script+"esac\nexit 255\n"), 0o600))
		config += fmt.Sprintf("  push: [sh, %q, '{router}', '{command}']\n", n.file("push"))
	}
	return config, err
}

// A Policy is one of a policy file, between the LANs at the ends of its path.
type Policy struct {
	Name string
	// Traffic holds further keys, such as "protocol: tcp, ports: [22]".
	Traffic string
	Path    []string
}

// SetPolicies rewrites the policy file of a controller from StartPolicyController, and returns its path.
func (c Controller) SetPolicies(policies ...Policy) (string, error) {
	var items []string
	for _, p := range policies {
		var path []string
		for _, name := range p.Path {
			path = append(path, c.node.lab.Node(name).Addr().String())
		}
		first, last := c.node.lab.Node(p.Path[0]), c.node.lab.Node(p.Path[len(p.Path)-1])
		items = append(items, fmt.Sprintf("\n  {name: %s, source: %s, destination: %s, path: [%s], %s},",
			p.Name, first.LAN.Masked(), last.LAN.Masked(), strings.Join(path, ", "), p.Traffic))
	}
	path := c.node.file(policyFile)
	return path, os.WriteFile(path, []byte("policies: ["+strings.Join(items, "")+"\n]\n"), 0o600)
}

// WaitPolicy waits until the controller has the policy, with its path, in a state and for a reason that
// contains some text.
func (c Controller) WaitPolicy(want Policy, state api.PolicyState, reason string, timeout time.Duration) (found api.Policy, err error) {
	err = Until(timeout, fmt.Sprintf("policy %s to be %s", want.Name, state), func() error {
		all, err := Get[api.Policies](c, "policies")
		for _, found = range all.Policies {
			onPath := slices.EqualFunc(found.Path, want.Path, func(addr netip.Addr, name string) bool { return addr == c.node.lab.Node(name).Addr() })
			if found.Name == want.Name && onPath && found.State == state && strings.Contains(found.Reason, reason) {
				return nil
			}
		}
		return errors.Join(err, errors.New(all.Text()))
	})
	return found, err
}
