package olsrd

import (
	"os/exec"
	"strconv"
	"syscall"
	"testing"
)

func TestPauseStopsAProcessUntilItIsResumed(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), "sleep", "60")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	pid := cmd.Process.Pid
	next := func() (status syscall.WaitStatus) {
		if _, err := syscall.Wait4(pid, &status, syscall.WUNTRACED|syscall.WCONTINUED, nil); err != nil {
			t.Fatal(err)
		}
		return status
	}
	resume := pause(strconv.Itoa(pid))
	if !next().Stopped() {
		t.Fatal("it was not stopped")
	}
	if resume(); !next().Continued() {
		t.Fatal("it does not go on")
	}
}
