package lab

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
)

// A starter stands for OpenWrt's init script of Open vSwitch. The agent's program asks it
// through a named pipe, so that the daemons stay the lab's processes.
type starter struct {
	mu    sync.Mutex // held by StartOVS
	pipe  *os.File
	ended sync.WaitGroup
}

// StartOVSProgram is the script that the agent of a node with Revives runs.
func (n *Node) StartOVSProgram() string { return n.file("start-ovs") }

func (n *Node) serveStarts() (err error) {
	if !n.Revives {
		return nil
	}
	s, pipe := &n.starter, n.file("start-ovs.pipe")
	script := fmt.Appendf(nil, "#!/bin/sh\necho >%s\n", quote(pipe))
	if err := errors.Join(syscall.Mkfifo(pipe, 0o600), os.WriteFile(n.StartOVSProgram(), script, 0o700)); err != nil {
		return err
	}
	if s.pipe, err = os.OpenFile(pipe, os.O_RDWR, 0); err != nil { // as a writer too, or each request would end the reading
		return err
	}
	s.ended.Go(func() {
		for {
			if _, err := s.pipe.Read(make([]byte, 64)); err != nil {
				return
			}
			_ = n.StartOVS() // the agent asks again
		}
	})
	return nil
}

func (s *starter) stop() {
	if s.pipe != nil {
		_ = s.pipe.Close()
	}
	s.ended.Wait()
}
