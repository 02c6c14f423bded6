package agent

import (
	"io"
	"log/syslog"
	"net"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
)

func TestSyslogGetsTheLevelAndOneLine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	daemon, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	defer daemon.Close()
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.AddHook(&syslogHook{dial: func() (*syslog.Writer, error) { return syslog.Dial("unixgram", path, syslog.LOG_DAEMON, "o2o") }})
	for level, priority := range map[logrus.Level]string{logrus.InfoLevel: "30", logrus.WarnLevel: "28", logrus.ErrorLevel: "27"} {
		log.WithField("reason", "a\nb").Log(level, "two\nlines")
		b := make([]byte, 200)
		_ = daemon.SetDeadline(time.Now().Add(10 * time.Second))
		n, _, err := daemon.ReadFrom(b)
		if want := `^<` + priority + `>.* o2o\[\d+\]: two lines reason="a\\nb"\n$`; err != nil || !regexp.MustCompile(want).Match(b[:n]) {
			t.Errorf("%s: got %q, %v", level, b[:n], err)
		}
	}
}
