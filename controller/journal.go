package controller

import (
	"fmt"
	"sync"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
)

const maxEvents = 500

// A journal is a log hook that keeps the latest entries for the API, and passes all on.
type journal struct {
	next logrus.FieldLogger

	mu     sync.Mutex
	serial uint64
	events []api.Event
}

type discard struct{}

func (discard) Format(*logrus.Entry) ([]byte, error) { return nil, nil }
func (discard) Write(b []byte) (int, error)          { return len(b), nil }

// logger returns the log that writes to the journal.
func (j *journal) logger() logrus.FieldLogger {
	log := logrus.New()
	log.Out, log.Formatter, log.Level = discard{}, discard{}, logrus.DebugLevel
	log.AddHook(j)
	return log
}

func (*journal) Levels() []logrus.Level { return logrus.AllLevels }

func (j *journal) Fire(e *logrus.Entry) error {
	j.next.WithFields(e.Data).Log(e.Level, e.Message)
	if e.Level > logrus.InfoLevel {
		return nil
	}
	event := api.Event{Time: e.Time, Level: e.Level.String(), Message: e.Message, Fields: map[string]string{}}
	for name, value := range e.Data {
		event.Fields[name] = fmt.Sprintf("%.500s", fmt.Sprint(value))
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.serial++
	event.Serial = j.serial
	j.events = append(j.events[max(0, len(j.events)+1-maxEvents):], event)
	return nil
}

func (j *journal) latest(limit int) []api.Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	return append([]api.Event{}, j.events[max(0, len(j.events)-limit):]...)
}
