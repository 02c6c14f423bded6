package olsrd

import (
	"context"
	"os/exec"
	"path/filepath"
	"syscall"
)

// Pause stops the daemon, if it runs, until resume is called.
func (d Daemon) Pause() (resume func()) {
	if !d.Runs() {
		return func() {}
	}
	return pause(filepath.Base(d.dir))
}

// pause leaves both signals to a shell that waits on a pipe, so that the process also goes on if ours is killed.
func pause(pid string) (resume func()) {
	cmd := exec.CommandContext(context.Background(), "/bin/sh", "-c", `trap '' HUP INT TERM PIPE; kill -STOP "$0"; echo; read -r _; kill -CONT "$0"`, pid)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	waits, inErr := cmd.StdinPipe()
	stopped, outErr := cmd.StdoutPipe()
	if inErr != nil || outErr != nil || cmd.Start() != nil {
		return func() {}
	}
	_, _ = stopped.Read(make([]byte, 1))
	return func() {
		_ = waits.Close()
		_ = cmd.Wait()
	}
}
