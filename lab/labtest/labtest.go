// Package labtest runs labs in tests.
package labtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/lab"
	"o2o/lab/sandbox"
)

// Patience is how long a test waits for something that should take a moment. It is generous,
// since it only passes in full when the test fails.
const Patience = 30 * time.Second

// scratch gets a tmpfs of its own. Unlike /run it stays visible to an o2o-lab that a test starts.
const scratch = "/dev/shm"

// Binary returns the path of a freshly built o2o or o2o-lab.
func Binary(name string) string { return filepath.Join(scratch, "bin", name) }

// Main is the body of a TestMain. It moves the tests into a sandbox and builds the binaries there.
func Main(m *testing.M) {
	if err := setUp(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func setUp() error {
	const commands = "o2o/cmd/..."
	if !sandbox.Inside() {
		// This downloads missing modules, which cannot be done from inside.
		if err := goTool("list", "-buildvcs=false", "-deps", commands); err != nil {
			return err
		}
	}
	if err := sandbox.Enter(); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, ""); err != nil {
		return fmt.Errorf("mount %s: %w", scratch, err)
	}
	if err := os.Setenv("TMPDIR", scratch); err != nil {
		return err
	}
	return goTool("build", "-buildvcs=false", "-ldflags=-s -w", "-o", Binary("")+"/", commands)
}

func goTool(args ...string) error {
	if out, err := exec.CommandContext(context.Background(), "go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("go %s: %w\n%s", args[0], err, out)
	}
	return nil
}

// Start starts a lab and waits until it is ready. The lab ends with the test, and prints
// its logs if that failed. If O2O_LAB_OLSRD names a real olsrd, it replaces the speaker.
func Start(t testing.TB, topology lab.Topology) *lab.Lab {
	t.Helper()
	l, err := lab.Start(topology, lab.Programs{Dir: Binary(""), Olsrd: os.Getenv("O2O_LAB_OLSRD")})
	Must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + l.Logs(15))
		}
		if err := l.Close(); err != nil {
			t.Error(err)
		}
	})
	Must(t, l.WaitReady(Patience))
	return l
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Run runs a command on a node and returns its standard output. It ends the test if the command fails.
func Run(t testing.TB, n *lab.Node, program string, args ...string) string {
	t.Helper()
	out, err := n.Run(program, args...)
	Must(t, err)
	return out
}

// Eventually ends the test unless check returns nil within Patience.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	Must(t, lab.Until(Patience, what, check))
}
