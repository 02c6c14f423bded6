package request

import (
	"context"
	"encoding/json"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
)

// run runs "flow" as a router does, against a controller that gives one reply.
func run(args []string, reply string) (call, out string, err error) {
	var b strings.Builder
	app := &cli.App{Name: "o2o", Writer: &b, ExitErrHandler: func(*cli.Context, error) {}, Commands: []*cli.Command{
		Command(func() []cli.Flag { return nil }, func(*cli.Context) (Service, error) {
			return Caller(func(_ context.Context, data []byte) ([]byte, error) {
				call = string(data)
				return []byte(reply), nil
			}), nil
		}),
	}}
	err = usage.Strict(app).Run(append([]string{"o2o", "flow"}, args...))
	return call, b.String(), err
}

const (
	pair    = "add --from 192.168.1.2 --to 192.168.2.2 "
	aTree   = `{"requests":[{"id":7,"source":"192.168.1.2","receivers":["192.168.2.2","192.168.3.2"],"protocol":"udp","destination_port":5004,` + itsTree
	itsTree = `"kind":"streaming","choice":"etx","start":"2030-01-01T00:00:00Z","duration":90,"priority":2,"dscp":27,"state":"active",` +
		`"path":["10.0.0.1","10.0.0.2","10.0.0.3","10.0.0.4"],"branches":["10.0.0.2"],` +
		`"links":[["10.0.0.1","10.0.0.2"],["10.0.0.2","10.0.0.3"],["10.0.0.2","10.0.0.4"]]}]}`
)

func TestFlagsBecomeCalls(t *testing.T) {
	for args, want := range map[string]string{
		"list":     `{"list":true}`,
		"remove 7": `{"remove":7}`,
		"add --from 192.168.1.0/24 --to 192.168.2.2,192.168.3.2 --to 192.168.4.2/32 --proto UDP --port 5004 --source-port 9 " +
			"--kind bulk --path load --rate 1.5mbit --start 10m --duration 90": `{"add":{"source":"192.168.1.0/24",` +
			`"receivers":["192.168.2.2","192.168.3.2","192.168.4.2"],"protocol":"udp","source_port":9,"destination_port":5004,` +
			`"kind":"bulk","choice":"load","rate":"1.5mbit","after":600,"duration":90}}`,
		pair + "--proto 47 --start 2030-01-31T18:00:00+01:00": `{"add":{"source":"192.168.1.2","receivers":["192.168.2.2"],"protocol":"47",` +
			`"kind":"ordinary","choice":"etx","start":"2030-01-31T18:00:00+01:00"}}`,
	} {
		if call, _, err := run(strings.Fields(args), aTree); err != nil || call != want {
			t.Errorf("%s:\ngot  %s, %v\nwant %s", args, call, err, want)
		}
	}
}

func TestBadFlagsReachNoController(t *testing.T) {
	for args, why := range map[string]string{
		"add --to 192.168.2.2":                         "give --from and --to",
		"add --from fe80::1 --to 192.168.2.2":          "--from: \"fe80::1\" is not an IPv4",
		"add --from 192.168.1.2/24 --to 192.168.2.2":   "give 192.168.1.0/24 or 192.168.1.2",
		"add --from 192.168.1.2 --to 239.1.1.1":        "IP multicast",
		"add --from 192.168.1.2 --to 255.255.255.255":  "not an address that routers forward",
		"add --from 127.0.0.1 --to 192.168.2.2":        "not an address that routers forward",
		"add --from 192.168.1.2 --to 192.168.1.2":      "both the source and a receiver",
		pair + "--to 192.168.3.2":                      "need the protocol udp",
		pair + "--proto udp --to 192.168.2.2":          "listed twice",
		pair + "--proto udp --to 192.168.3.0/24":       "must be one address",
		pair + strings.Repeat("--to 192.168.3.2 ", 16): "17 receivers; give 1 to 16",
		pair + "--proto tcp --port 80 --port 443":      "given twice",
		pair + "--from 192.168.1.3":                    "given twice",
		"add --from 192.168.1.2 --to 192.168.2.2:5004": "has a port; give 192.168.2.2,",
		pair + "--port 80":                             "needs the protocol tcp or udp",
		pair + "--proto udp --port 698":                "OLSR's",
		pair + "--proto tcp --port 65536":              "--port: \"65536\" must be a number from 1",
		pair + "--proto tcp --source-port 0":           "--source-port",
		pair + "--proto sctp":                          "must be tcp, udp, icmp",
		pair + "--kind urgent":                         "must be realtime",
		pair + "--rate 5":                              "--rate",
		pair + "--duration 0":                          "--duration",
		pair + "--duration 9000h":                      "366 days",
		pair + "--start tomorrow":                      "--start",
		pair + "now":                                   "unexpected argument",
		"remove":                                       "give one ID",
		"remove 1 2":                                   "give one ID",
		"remove x":                                     "not the id of a request",
	} {
		if call, _, err := run(strings.Fields(args), aTree); call != "" || err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("%s: called %q, got %v, want %q", args, call, err, why)
		}
	}
}

func TestText(t *testing.T) {
	const want = `Request    7
State      active
Traffic    udp from 192.168.1.2 to 192.168.2.2,192.168.3.2:5004
Priority   2 (streaming), DSCP 27
Path       10.0.0.1 > 10.0.0.2 > 10.0.0.3, 10.0.0.2 > 10.0.0.4 (by etx)
Copied at  10.0.0.2
Time       from 2030-01-01T00:00:00Z until 2030-01-01T00:01:30Z
`
	if _, out, err := run(strings.Fields(pair), aTree); err != nil || out != want {
		t.Errorf("got %v and\n%s", err, out)
	}
}

func TestALongListIsCutAndSaysSo(t *testing.T) {
	var reply Reply
	if err := json.Unmarshal([]byte(aTree), &reply); err != nil {
		t.Fatal(err)
	}
	reply.Requests = slices.Repeat(reply.Requests, 512)
	data := reply.Encode()
	_, out, err := run([]string{"list"}, string(data))
	if shown := strings.Count(out, "active"); len(data) > maxReply || shown < 150 || err == nil || !strings.Contains(err.Error(), "more did not fit") {
		t.Errorf("%d bytes show %d requests, and %v", len(data), shown, err)
	}
}

func FuzzParseCall(f *testing.F) {
	f.Add(`{"list":true}`)
	f.Add(`{"add":{"source":"10.0.0.0/8","receivers":["1.2.3.4",null],"protocol":"6","rate":"2mbit","start":"2030-01-01T00:00:00Z"}}`)
	f.Add(`{"add":{"source":"10.0.0.1","receivers":["1.2.3.4"],"protocol":"udp","destination_port":9,"rate":"2.5mbit","after":3}}`)
	f.Fuzz(func(t *testing.T, text string) {
		c, err := ParseCall([]byte(text))
		if err != nil || c.Add == nil || c.Add.Check() != nil {
			return
		}
		c.Add.Start = c.Add.Start.UTC()
		data, err := json.Marshal(c)
		if again, _ := ParseCall(data); err == nil && !reflect.DeepEqual(again, c) {
			t.Errorf("%s reads as %+v, not %+v", data, again.Add, c.Add)
		}
	})
}

func FuzzFlags(f *testing.F) {
	f.Add("192.168.1.0/24", "udp", "5004", "10m", "1.5h")
	f.Fuzz(func(t *testing.T, from, protocol, port, start, duration string) {
		call, _, _ := run([]string{"add", "--from", from, "--to", "1.2.3.4", "--proto", protocol, "--port", port, "--start", start, "--duration", duration}, aTree)
		if c, err := ParseCall([]byte(call)); call != "" && (err != nil || c.Add.Check() != nil || c.Add.Receivers[0].Addr() != netip.MustParseAddr("1.2.3.4")) {
			t.Errorf("the flags gave the call %s: %v", call, err)
		}
	})
}

func FuzzReplyStaysText(f *testing.F) {
	f.Add(aTree)
	f.Add(`{"error":"\u001b[2J"}`)
	f.Add(`{"requests":[{"state":"\u009b","why":"\r\u0007","kind":"\u001b","links":[[]]}]}`)
	f.Fuzz(func(t *testing.T, reply string) {
		for _, args := range []string{pair, "list"} {
			_, out, err := run(strings.Fields(args), reply)
			if err != nil {
				out += err.Error()
			}
			if strings.ContainsFunc(out, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
				t.Errorf("%s prints %q", args, out)
			}
		}
	})
}
