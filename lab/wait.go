package lab

import (
	"fmt"
	"time"
)

// Until calls check until it returns nil. After timeout it gives up with an error that reads
// "waited 5s for WHAT: " and the last error of check.
func Until(timeout time.Duration, what string, check func() error) error {
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		late := time.Now().After(deadline)
		err := check()
		if err == nil {
			return nil
		}
		if late {
			return fmt.Errorf("waited %s for %s: %w", timeout, what, err)
		}
		time.Sleep(pause)
	}
}
