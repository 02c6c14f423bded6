package integration_test

import (
	"os"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/bench"
	"o2o/lab/labtest"
)

// The count needs the default timers, and so a minute and a half. It runs beside the other tests, since its lab is idle.
func TestAnIdleAgentSendsLessThanHalfOfOLSR(t *testing.T) {
	programs := lab.Programs{Dir: labtest.Binary(""), Olsrd: os.Getenv("O2O_LAB_OLSRD")}
	var result bench.Idleness
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = bench.MeasureIdleness(programs)
		done <- err
	}()
	t.Parallel()
	labtest.Must(t, <-done)
	t.Logf("%+v", result)
	for _, link := range result.Links {
		if frames := link.BesideOLSR(); frames == 0 || frames > bench.MaxIdleFrames {
			t.Errorf("%s: %+v in a minute; want 1 to %d frames beside OLSR's", link.What, link.Frames, bench.MaxIdleFrames)
		}
	}
	// The times are a benchmark. This only tells a packet's doing from that of the next idle probe.
	if limit := 8 * time.Second; result.FailOver > limit || result.Return > limit {
		t.Errorf("a packet brought emergency mode after %s, and SDN mode after %s", result.FailOver, result.Return)
	}
}
