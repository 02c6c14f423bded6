package main

import (
	"fmt"
	"net/netip"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
	"o2o/pki"
)

func certsCommand() *cli.Command {
	return &cli.Command{
		Name: "certs", Usage: "make the mesh's authority, and TLS files for controllers and routers", ArgsUsage: "ROUTER...",
		Description: "Each ROUTER is a router's IPv4 address on its first mesh interface.\nRun it again to add routers; it never overwrites a file.",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "dir", Value: "certs", Usage: "keep the files in `DIR`"},
			&cli.BoolFlag{Name: "revoke", Usage: "add each ROUTER's certificate to revoked.pem, and make it a new file"},
		},
		Action: func(c *cli.Context) error {
			routers := make([]netip.Addr, c.NArg())
			for i, arg := range c.Args().Slice() {
				var err error
				if routers[i], err = netip.ParseAddr(arg); err != nil {
					return usage.Errorf(c, "%q is not an IPv4 address", arg)
				}
			}
			if err := revoke(c, routers); err != nil {
				return err
			}
			files, err := pki.Issue(c.String("dir"), routers)
			uses := []string{"the authority's key: keep it safe, and off the routers", "for o2o-controller run --tls"}
			for _, addr := range routers {
				uses = append(uses, fmt.Sprintf("for option tls on %s", addr))
			}
			for i, f := range files {
				fmt.Printf("%s  %s  (%s)\n", map[bool]string{true: "made", false: "kept"}[f.Created], f.Path, uses[i])
			}
			return err
		},
	}
}

func revoke(c *cli.Context, routers []netip.Addr) error {
	if !c.Bool("revoke") {
		return nil
	}
	if len(routers) == 0 {
		return usage.Errorf(c, "name the routers to revoke")
	}
	for _, addr := range routers {
		list, err := pki.Revoke(c.String("dir"), addr)
		if err != nil {
			return err
		}
		fmt.Printf("revoked %s in  %s  (for o2o-controller run --revoked)\n", addr, list)
	}
	return nil
}
