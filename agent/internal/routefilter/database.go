package routefilter

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net"
	"path/filepath"
	"time"
)

// answerWithin is how long ovsdb-server may take.
const answerWithin = time.Second

// question selects the interfaces of every type that may be a tunnel, and sFlow's settings.
const question = `{"id": 0, "method": "transact", "params": ["Open_vSwitch",
	{"op": "select", "table": "Interface", "columns": ["name"], "where":
		[["type", "!=", ""], ["type", "!=", "system"], ["type", "!=", "internal"], ["type", "!=", "patch"], ["type", "!=", "tap"]]},
	{"op": "select", "table": "sFlow", "columns": ["_uuid"], "where": []}]}`

// A database is a standing connection to ovsdb-server, which spares a fork of ovs-vsctl for each look.
type database struct {
	runDir  string
	conn    net.Conn
	answers *json.Decoder
}

// useOfRoutes says what needs the daemon's routes, or returns "".
func (db *database) useOfRoutes(ctx context.Context) (use string, err error) {
	if db.conn == nil {
		if db.conn, err = new(net.Dialer).DialContext(ctx, "unix", filepath.Join(db.runDir, "db.sock")); err != nil {
			return "", err
		}
		db.answers = json.NewDecoder(db.conn)
	}
	_ = db.conn.SetDeadline(time.Now().Add(answerWithin))
	if _, err = io.WriteString(db.conn, question); err == nil {
		use, err = readUse(db.answers)
	}
	if err != nil {
		db.close()
	}
	return use, err
}

func readUse(answers *json.Decoder) (string, error) {
	var answer struct {
		Result []struct {
			Rows  []struct{}
			Error string
		}
	}
	if err := answers.Decode(&answer); err != nil {
		return "", err
	}
	switch results := answer.Result; {
	case len(results) != 2 || results[0].Error != "" || results[1].Error != "":
		return "", errors.New("ovsdb-server refuses the question")
	case len(results[0].Rows) > 0:
		return "it needs them for a tunnel port", nil
	case len(results[1].Rows) > 0:
		return "it needs them for sFlow", nil
	}
	return "", nil
}

func (db *database) close() {
	if db.conn != nil {
		_ = db.conn.Close()
		db.conn = nil
	}
}
