package agent

import (
	"fmt"
	"io"
	"log/syslog"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/sirupsen/logrus"
)

// NewLog returns the agent's logger. It writes to standard error or, with
// toSyslog, to the system log, which keeps the level and the time itself.
func NewLog(toSyslog bool) *logrus.Logger {
	log := logrus.New()
	log.SetFormatter(lines{stamped: true})
	if toSyslog {
		log.SetOutput(io.Discard)
		log.AddHook(&syslogHook{dial: func() (*syslog.Writer, error) { return syslog.New(syslog.LOG_DAEMON, "o2o") }})
	}
	return log
}

// lines formats an entry as one line, whatever its text holds.
type lines struct{ stamped bool }

func (l lines) Format(e *logrus.Entry) ([]byte, error) {
	text := e.Message
	for _, key := range slices.Sorted(maps.Keys(e.Data)) {
		text += fmt.Sprintf(" %s=%q", key, fmt.Sprint(e.Data[key]))
	}
	if l.stamped {
		text = fmt.Sprintf("%s %-7s %s", e.Time.Format("2006-01-02 15:04:05.000"), e.Level, text)
	}
	return []byte(strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text) + "\n"), nil
}

// syslogHook connects when it can: at boot the agent may be up before the log is.
type syslogHook struct {
	dial func() (*syslog.Writer, error)
	mu   sync.Mutex
	w    *syslog.Writer
}

func (*syslogHook) Levels() []logrus.Level { return logrus.AllLevels }

func (h *syslogHook) Fire(e *logrus.Entry) (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	line, _ := lines{}.Format(e)
	if h.w == nil {
		if h.w, err = h.dial(); err != nil {
			_, err = os.Stderr.Write(line)
			return err
		}
	}
	switch {
	case e.Level <= logrus.ErrorLevel:
		return h.w.Err(string(line))
	case e.Level == logrus.WarnLevel:
		return h.w.Warning(string(line))
	case e.Level == logrus.InfoLevel:
		return h.w.Info(string(line))
	}
	return h.w.Debug(string(line))
}
