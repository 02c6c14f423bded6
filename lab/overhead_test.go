package lab_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

func TestImportedMeshRunsAndItsOverheadIsCounted(t *testing.T) {
	file := filepath.Join(t.TempDir(), "mesh.json")
	labtest.Must(t, os.WriteFile(file, []byte(`{"type": "NetworkGraph",
		"nodes": [{"id": "10.7.0.1"}, {"id": "172.16.0.2"}, {"id": "192.168.9.3", "properties": {"networks": ["0.0.0.0/0"]}}],
		"links": [{"source": "10.7.0.1", "target": "172.16.0.2", "cost": 1}, {"source": "172.16.0.2", "target": "192.168.9.3", "cost": 1}]}`), 0o600))
	topology, err := lab.Load(file, lab.Import{})
	labtest.Must(t, err)
	topology.Hello = 0 // the lab's quick default
	l := labtest.Start(t, topology)
	labtest.Must(t, l.Node("10.7.0.1").WaitReach(l.Node("internet").Addr(), labtest.Patience))

	// The agents call a controller that is not there, until they are stopped.
	for _, calling := range []bool{true, false} {
		labtest.Eventually(t, fmt.Sprint("OLSR, and OpenFlow ", calling), func() error {
			o, err := l.MeasureOverhead(600 * time.Millisecond)
			if err == nil && (o.OLSR == 0 || (o.OpenFlow > 0) != calling) {
				err = fmt.Errorf("got %+v", o)
			}
			return err
		})
		for _, n := range l.Nodes {
			if n.Agent != nil {
				labtest.Must(t, n.Agent.Kill())
			}
		}
	}
}
