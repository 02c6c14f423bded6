package revive

import (
	"os/exec"
	"syscall"
	"testing"
	"time"
)

func TestWorkIsToldFromAHang(t *testing.T) {
	start := func(script string) *daemon {
		cmd := exec.CommandContext(t.Context(), "sh", "-c", script)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = cmd.Wait() }) // it is killed
		return &daemon{pid: cmd.Process.Pid}
	}
	wait := func(what string, d *daemon, want bool) {
		t.Helper()
		for began, streak := time.Now(), 0; streak < 5; time.Sleep(10 * time.Millisecond) {
			if streak++; d.works() != want {
				streak = 0
			}
			if time.Since(began) > 30*time.Second {
				t.Fatalf("%s: works is not %t", what, want)
			}
		}
	}
	wait("asleep", start("exec sleep 100"), false)
	busy := start("while :; do :; done")
	if err := syscall.Setpriority(syscall.PRIO_PROCESS, busy.pid, 19); err != nil {
		t.Fatal(err)
	}
	wait("last in line for a processor", busy, true)
	if err := syscall.Kill(busy.pid, syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	wait("stopped", busy, false)
}
