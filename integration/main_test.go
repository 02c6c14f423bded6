// Package integration_test tests the built binaries from outside, on real Open vSwitch and real packets.
package integration_test

import (
	"flag"
	"testing"

	"o2o/lab/labtest"
)

func TestMain(m *testing.M) {
	// The tests mostly wait, so more of them than there are processors can run at once. A flag still overrides this.
	_ = flag.Set("test.parallel", "3") // cannot fail: the testing package has this flag by now
	labtest.Main(m)
}
