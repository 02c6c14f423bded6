package integration_test

import (
	"testing"

	"o2o/lab/fault"
	"o2o/lab/labtest"
)

// How long recovery takes is a benchmark: o2o-lab bench recovery.
func TestRecovery(t *testing.T) {
	for _, f := range fault.Recoveries() {
		t.Run(f.Name, func(t *testing.T) {
			took, err := fault.Recover(labtest.Start(t, fault.LineTopology()), f, 0)
			labtest.Must(t, err)
			t.Log("forwarding was back after", took[0])
		})
	}
}
