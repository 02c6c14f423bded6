package setup

import (
	"context"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

const (
	// backlog is far more messages than a run has.
	backlog = 256
	// lastWords is how long the end of a run waits for a terminal that does not read.
	lastWords = 2 * time.Second
)

// Session runs work so that the operator's terminal cannot harm it: a hang-up, a closed pipe,
// Ctrl-Z or a terminal that has stopped reading all leave it running. Ctrl-C and SIGTERM end its context.
// Progress goes to out and to the system log, where an operator who was cut off can read it.
func Session(ctx context.Context, root string, out io.Writer, work func(context.Context, Setup) error) error {
	// Caught, not ignored: the daemons that are started from here would inherit that.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGTSTP)
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()

	messages, printed := make(chan string, backlog), make(chan struct{})
	go func() {
		defer close(printed)
		for m := range messages {
			fmt.Fprintln(out, m)
		}
	}()
	log, _ := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "o2o-setup") // nil without a log daemon
	err := work(ctx, Setup{Root: root, Say: func(message string) {
		select {
		case messages <- message:
		default:
		}
		if log != nil {
			for line := range strings.Lines(message) {
				_ = log.Notice(line)
			}
		}
	}})
	if log != nil {
		if err != nil {
			_ = log.Err(strings.ReplaceAll(err.Error(), "\n", "; "))
		}
		log.Close()
	}
	close(messages)
	select {
	case <-printed:
	case <-time.After(lastWords):
	}
	return err
}
