package integration_test

import (
	"os/exec"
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

// The exit status says whether every check held.
func TestFaultScenarios(t *testing.T) {
	for _, args := range [][]string{{"run", "partition"}, {"run", "chaos", "--faults", "6"}} {
		t.Run(args[1], func(t *testing.T) {
			if out, err := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), args...).CombinedOutput(); err != nil {
				t.Errorf("%v\n%s", err, out)
			}
		})
	}
}
