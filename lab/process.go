package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

// stopTimeout is how long procd, too, waits between SIGTERM and SIGKILL.
const stopTimeout = 5 * time.Second

// Process is a program on a node. It can be started again after it has ended; all runs share one log.
type Process struct {
	node *Node
	name string
	argv []string
	log  string

	mu   sync.Mutex
	last *run
}

type run struct {
	process *os.Process
	done    chan struct{}
	err     error // valid once done is closed
}

func (r *run) ended() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

// newProcess prepares a process that ends with the lab. A second one of the same name gets a numbered log.
func (n *Node) newProcess(name string, argv ...string) *Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.logs[name]++; n.logs[name] > 1 {
		name = fmt.Sprintf("%s-%d", name, n.logs[name])
	}
	p := &Process{node: n, name: name, argv: argv, log: filepath.Join(n.Dir, name+".log")}
	n.processes = append(n.processes, p)
	return p
}

// Start starts a program in the background. It ends with the lab at the latest.
func (n *Node) Start(program string, args ...string) (*Process, error) {
	p := n.newProcess(filepath.Base(program), append([]string{program}, args...)...)
	return p, p.Start()
}

func (p *Process) String() string { return p.name + " on " + p.node.Name }

// Start starts the process, which must not be running.
func (p *Process) Start() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.last != nil && !p.last.ended() {
		return fmt.Errorf("%s is running already", p)
	}
	if err := need(p.argv[0]); err != nil {
		return err
	}
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	cmd := p.node.Command(context.Background(), p.argv[0], p.argv[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that Kill finds its children, and Ctrl-C does not find it
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", p, err)
	}
	r := &run{process: cmd.Process, done: make(chan struct{})}
	p.last = r
	go func() {
		r.err = cmd.Wait()
		close(r.done)
	}()
	return nil
}

func (p *Process) current() *run {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.last
}

// PID returns the process id, or 0 if the process is not running.
func (p *Process) PID() int {
	if r := p.current(); r != nil && !r.ended() {
		return r.process.Pid
	}
	return 0
}

// Signal sends a signal. It is an error if the process is not running.
func (p *Process) Signal(s syscall.Signal) error {
	r := p.current()
	if r == nil {
		return fmt.Errorf("%s was never started", p)
	}
	if err := r.process.Signal(s); err != nil {
		return fmt.Errorf("signal %s: %w; its log ends:\n%s", p, err, tail(p.Log(), 5))
	}
	return nil
}

// Wait waits for the process to end. It returns nil for exit status 0, and else wraps an *exec.ExitError.
func (p *Process) Wait(timeout time.Duration) error {
	r := p.current()
	if r == nil {
		return fmt.Errorf("%s was never started", p)
	}
	select {
	case <-r.done:
	case <-time.After(timeout):
		return fmt.Errorf("%s still runs after %s", p, timeout)
	}
	if r.err != nil {
		return fmt.Errorf("%s: %w; its log ends:\n%s", p, r.err, tail(p.Log(), 5))
	}
	return nil
}

// Stop sends SIGTERM and waits for the end, whatever the exit status; Wait tells that.
// A process that takes more than 5 s is killed, and that is an error.
func (p *Process) Stop() error {
	if err := p.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	_ = p.Thaw() // it may have ended already
	if err := p.waitEnd(); err != nil {
		return errors.Join(err, p.Kill())
	}
	return nil
}

// Kill ends the process and its children with SIGKILL and waits for the end, if it is running.
func (p *Process) Kill() error {
	pid := p.PID()
	if pid == 0 {
		return nil
	}
	if err := syscall.Kill(-pid, syscall.SIGKILL); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("kill %s: %w", p, err)
	}
	return p.waitEnd()
}

func (p *Process) waitEnd() error {
	err := p.Wait(stopTimeout)
	if _, ended := errors.AsType[*exec.ExitError](err); ended {
		return nil
	}
	return err
}

// Freeze stops the process with SIGSTOP and returns once all its threads stand. Its sockets stay open.
func (p *Process) Freeze() error {
	if err := p.Signal(syscall.SIGSTOP); err != nil {
		return err
	}
	return Until(stopTimeout, p.String()+" to freeze", func() error {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", p.PID()))
		for _, file := range threads {
			if status, err := os.ReadFile(file); err != nil || !strings.Contains(string(status), "\nState:\tT") {
				return errors.New("a thread still runs")
			}
		}
		return err
	})
}

// Thaw lets a frozen process go on.
func (p *Process) Thaw() error { return p.Signal(syscall.SIGCONT) }

// Log returns all that the process has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log) // no file, no output
	return string(text)
}

// WaitLog waits until the log contains text.
func (p *Process) WaitLog(text string, timeout time.Duration) error {
	return Until(timeout, fmt.Sprintf("%s to log %q", p, text), func() error {
		if log := p.Log(); !strings.Contains(log, text) {
			return fmt.Errorf("its log ends:\n%s", tail(log, 10))
		}
		return nil
	})
}

func tail(text string, count int) string {
	lines := strings.Split(strings.TrimRight(text, "\n"), "\n")
	return strings.Join(lines[max(0, len(lines)-count):], "\n")
}
