package routefilter

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

const netlinkTable = `sk               Eth Pid        Groups   Rmem     Wmem     Dump  Locks    Drops    Inode
0000000000000000 0   0          00000000 0        0        0     2        0        4
0000000000000000 0   3910233521 00000440 0        0        0     2        0        9001
0000000000000000 0   71         00000001 0        0        0     2        0        9002
0000000000000000 0   72         00000911 0        0        0     2        0        9003
0000000000000000 16  73         00000040 0        0        0     2        0        9004
`

func TestOnlyListenersForRoutesAreFound(t *testing.T) {
	if got := routeListeners(netlinkTable); !slices.Equal(got, []string{"socket:[9001]"}) {
		t.Errorf("found %q", got)
	}
}

func TestTheDatabasesAnswerIsRead(t *testing.T) {
	for answer, want := range map[string]string{
		`{"id":0,"result":[{"rows":[]},{"rows":[]}],"error":null}`:      "",
		`{"result":[{"rows":[{"name":"gre"}]},{"rows":[]}]}`:            "tunnel",
		`{"result":[{"rows":[]},{"rows":[{"_uuid":["uuid","0123"]}]}]}`: "sFlow",
		`{"result":[{"error":"syntax error"},null]}`:                    "refuses",
		`{"result":null,"error":{"error":"unknown database"}}`:          "refuses",
		`{"result":[{"rows":[]}`:                                        "EOF",
	} {
		got, err := readUse(json.NewDecoder(strings.NewReader(answer)))
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: %q, want %q", answer, got, want)
		}
	}
}

func FuzzParsers(f *testing.F) {
	f.Add([]byte(netlinkTable))
	f.Add([]byte(`{"result":[{"rows":[{"name":"gre"}]},{"rows":[]}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		if use, err := readUse(json.NewDecoder(bytes.NewReader(data))); use != "" && err != nil {
			t.Errorf("both %q and %v", use, err)
		}
		if found := routeListeners(string(data)); len(found) > bytes.Count(data, []byte("\n"))+1 {
			t.Errorf("more sockets than lines: %q", found)
		}
	})
}
