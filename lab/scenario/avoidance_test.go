package scenario

import "testing"

func TestBattery(t *testing.T) { playUntimed(t, battery, "leaves the relay", "it returns") }

func TestQuarantine(t *testing.T) { playUntimed(t, quarantine, "traffic follows") }
