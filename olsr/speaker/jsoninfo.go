package speaker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"o2o/internal/olsr/wire"
	"o2o/olsr/speaker/internal/core"
)

// clientTimeout ends a connection whose client has stalled.
const clientTimeout = 5 * time.Second

type viewFunc func(context.Context) (core.View, error)

func serveJSONInfo(ctx context.Context, addr string, view viewFunc) error {
	l, err := new(net.ListenConfig).Listen(context.WithoutCancel(ctx), "tcp", addr)
	if err != nil {
		return fmt.Errorf("jsoninfo: %w", err)
	}
	server := &http.Server{Handler: jsonInfoHandler(view), ReadTimeout: clientTimeout, WriteTimeout: clientTimeout}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("jsoninfo: %w", err)
	}
	return nil
}

func jsonInfoHandler(view viewFunc) http.HandlerFunc {
	start := time.Now()
	return func(w http.ResponseWriter, req *http.Request) {
		v, err := view(req.Context())
		if err != nil {
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
			return
		}
		r := reply{PID: os.Getpid(), SystemTime: time.Now().Unix(), Uptime: time.Since(start).Milliseconds()}
		for section := range strings.SplitSeq(strings.Trim(req.URL.Path, "/"), "/") {
			if !r.add(section, v) {
				http.Error(w, "ask for /all, or for any of /links/routes/hna/mid/topology", http.StatusNotFound)
				return
			}
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(r) // fails only if the client has gone
	}
}

// reply is a jsoninfo document. A section that was asked for is never nil.
type reply struct {
	PID        int         `json:"pid"`
	SystemTime int64       `json:"systemTime"`
	Uptime     int64       `json:"timeSinceStartup"`
	Links      []linkJSON  `json:"links,omitzero"`
	Routes     []routeJSON `json:"routes,omitzero"`
	HNA        []hnaJSON   `json:"hna,omitzero"`
	MID        []midJSON   `json:"mid,omitzero"`
	Topology   []edgeJSON  `json:"topology,omitzero"`
}

func (r *reply) add(section string, v core.View) (known bool) {
	switch section {
	case "links":
		r.Links = convert(v.Links, linkToJSON)
	case "routes":
		r.Routes = convert(v.Routes, routeToJSON)
	case "hna":
		r.HNA = convert(v.Networks, hnaToJSON)
	case "mid":
		r.MID = convert(v.Aliases, midToJSON)
	case "topology":
		r.Topology = convert(v.Edges, edgeToJSON)
	case "all", "":
		for _, s := range []string{"links", "routes", "hna", "mid", "topology"} {
			r.add(s, v)
		}
	default:
		return false
	}
	return true
}

func convert[From, To any](list []From, f func(From) To) []To {
	out := make([]To, len(list))
	for i, e := range list {
		out[i] = f(e)
	}
	return out
}

// decimal always has a fraction, by which readers tell this form of jsoninfo
// from the old one with its integer costs.
type decimal float64

func (d decimal) MarshalJSON() ([]byte, error) {
	return strconv.AppendFloat(nil, float64(d), 'f', 6, 64), nil
}

// costToJSON returns the ETX, but leaves a broken cost unscaled as olsrd does.
func costToJSON(c core.Cost) decimal {
	if c == core.Broken {
		return decimal(c)
	}
	return decimal(c.ETX())
}

type linkJSON struct {
	LocalIP       netip.Addr `json:"localIP"`
	RemoteIP      netip.Addr `json:"remoteIP"`
	OLSRInterface string     `json:"olsrInterface"`
	IfName        string     `json:"ifName"`
	Validity      int64      `json:"validityTime"`
	Symmetry      int64      `json:"symmetryTime"`
	VTime         int64      `json:"vtime"`
	Status        string     `json:"currentLinkStatus"`
	HelloInterval int64      `json:"lossHelloInterval"`
	Cost          decimal    `json:"linkCost"`
	LQ            decimal    `json:"linkQuality"`
	NLQ           decimal    `json:"neighborLinkQuality"`
}

func linkToJSON(l core.Link) linkJSON {
	status := [...]string{wire.LinkAsymmetric: "ASYMMETRIC", wire.LinkSymmetric: "SYMMETRIC", wire.LinkLost: "LOST"}
	return linkJSON{
		LocalIP: l.Local.Addr, RemoteIP: l.Remote, OLSRInterface: l.Local.Name, IfName: l.Local.Name,
		Validity: l.Valid.Milliseconds(), Symmetry: l.Symmetric.Milliseconds(), VTime: l.HelloValidity.Milliseconds(),
		Status: status[l.State], HelloInterval: l.HelloInterval.Milliseconds(),
		Cost: costToJSON(l.Cost), LQ: decimal(l.LQ), NLQ: decimal(l.NLQ),
	}
}

type routeJSON struct {
	Destination netip.Addr `json:"destination"`
	Bits        int        `json:"genmask"`
	Gateway     netip.Addr `json:"gateway"`
	Hops        int        `json:"metric"`
	ETX         decimal    `json:"etx"`
	Cost        decimal    `json:"rtpMetricCost"`
	Interface   string     `json:"networkInterface"`
}

func routeToJSON(r core.Route) routeJSON {
	return routeJSON{
		Destination: r.Prefix.Addr(), Bits: r.Prefix.Bits(), Gateway: r.Gateway, Hops: r.Hops,
		ETX: costToJSON(r.Cost), Cost: costToJSON(r.Cost), Interface: r.Interface,
	}
}

type hnaJSON struct {
	Gateway     netip.Addr `json:"gateway"`
	Destination netip.Addr `json:"destination"`
	Bits        int        `json:"genmask"`
	Validity    int64      `json:"validityTime"`
}

func hnaToJSON(n core.Network) hnaJSON {
	return hnaJSON{Gateway: n.Gateway, Destination: n.Prefix.Addr(), Bits: n.Prefix.Bits(), Validity: n.Valid.Milliseconds()}
}

type addressJSON struct {
	Address  netip.Addr `json:"ipAddress"`
	Validity int64      `json:"validityTime"`
}

type midJSON struct {
	Main    addressJSON   `json:"main"`
	Aliases []addressJSON `json:"aliases"`
}

func midToJSON(m core.Aliases) midJSON {
	address := func(a netip.Addr) addressJSON { return addressJSON{Address: a, Validity: m.Valid.Milliseconds()} }
	return midJSON{Main: address(m.Main), Aliases: convert(m.Others, address)}
}

type edgeJSON struct {
	From     netip.Addr `json:"lastHopIP"`
	PathCost decimal    `json:"pathCost"`
	Validity int64      `json:"validityTime"`
	Hops     int        `json:"hops"`
	ANSN     uint16     `json:"ansn"`
	To       netip.Addr `json:"destinationIP"`
	Cost     decimal    `json:"tcEdgeCost"`
	LQ       decimal    `json:"linkQuality"`
	NLQ      decimal    `json:"neighborLinkQuality"`
}

func edgeToJSON(e core.Edge) edgeJSON {
	return edgeJSON{
		From: e.From, PathCost: costToJSON(e.PathCost), Validity: e.Valid.Milliseconds(), Hops: e.Hops, ANSN: e.ANSN,
		To: e.To, Cost: costToJSON(e.Cost), LQ: decimal(e.LQ), NLQ: decimal(e.NLQ),
	}
}
