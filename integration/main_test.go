// Package integration_test tests the built binaries from outside, on real Open vSwitch and real packets.
package integration_test

import (
	"testing"

	"o2o/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }
