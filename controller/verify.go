package controller

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"o2o/controller/internal/policy"
	"o2o/internal/yamlfile"
	"o2o/olsr/info"
)

// findBeside takes a relative path to be beside the config file, if something is there and not in the working folder.
func (c *Config) findBeside(configPath string) {
	for _, path := range []*string{&c.Topology, &c.State, &c.DataDir, &c.TLS, &c.TokenFile, &c.Revoked, &c.Policies.File} {
		if *path == "" || filepath.IsAbs(*path) {
			continue
		}
		beside := filepath.Join(filepath.Dir(configPath), *path)
		_, here := os.Stat(*path)
		if _, there := os.Stat(beside); errors.Is(here, fs.ErrNotExist) && there == nil {
			*path = beside
		}
	}
}

// Verify reads the files that the settings name, and opens no socket. It fails for a file that would keep Listen
// from starting, and warns of what would start but have no effect.
func (c Config) Verify(ctx context.Context) (warnings []string, err error) {
	if err := (&Controller{cfg: c}).loadSecrets(); err != nil {
		return nil, err
	}
	if c.Policies.File != "" {
		text, err := yamlfile.Read(c.Policies.File)
		if err == nil {
			_, err = policy.Parse(c.Policies.File, text)
		}
		if err != nil {
			warnings = append(warnings, "No policy would be in force: "+err.Error())
		}
	}
	return append(warnings, c.verifyTopology(ctx)...), nil
}

// verifyTopology reads it if it is a file.
func (c Config) verifyTopology(ctx context.Context) (warnings []string) {
	if strings.HasPrefix(c.Topology, "http://") || strings.HasPrefix(c.Topology, "https://") {
		return nil
	}
	graph, err := info.Fetch(ctx, c.Topology)
	if err != nil {
		return []string{"All traffic would go by OLSR: " + err.Error()}
	}
	for _, note := range graph.Notes {
		warnings = append(warnings, "In the topology, "+note+".")
	}
	return append(warnings, c.unmatched(graph)...)
}

// unmatched names the first few settings that match nothing in a topology.
func (c Config) unmatched(g info.Graph) (warnings []string) {
	const most = 10
	if len(c.Gateways)+len(c.Links)+len(c.Policies.Routers) == 0 {
		return nil
	}
	nodes := map[netip.Addr]info.Node{}
	for _, n := range g.Nodes {
		for _, addr := range n.Addrs {
			nodes[addr] = n
		}
	}
	warn := func(list string, i int, format string, args ...any) {
		if len(warnings) < most {
			warnings = append(warnings, fmt.Sprintf("The setting %s[%d] has no effect: %s.", list, i, fmt.Sprintf(format, args...)))
		}
	}
	known := func(list string, i int, addr netip.Addr) bool {
		if !nodes[addr].ID.IsValid() {
			warn(list, i, "the topology has no router %s", addr)
		}
		return nodes[addr].ID.IsValid()
	}
	for i, gateway := range c.Gateways {
		if known("gateways", i, gateway.Address) && !nodes[gateway.Address].Gateway() {
			warn("gateways", i, "%s announces no default route", gateway.Address)
		}
	}
	for i, l := range c.Links {
		a, b := nodes[l.A].ID, nodes[l.B].ID
		if known("links", i, l.A) && known("links", i, l.B) && !slices.ContainsFunc(g.Links, func(has info.Link) bool { return has.From == a && has.To == b }) {
			warn("links", i, "the topology has no link between %s and %s", l.A, l.B)
		}
	}
	for i, r := range c.Policies.Routers {
		known("policies.routers", i, r.Address)
	}
	return warnings
}
