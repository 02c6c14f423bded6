package bench

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"o2o/lab"
	"o2o/lab/fault"
)

func recovery(o Options) (figures []figure, err error) {
	for _, f := range append(fault.Recoveries(), fault.KilledWhileAsking()) {
		// The pauses spread the faults over the agent's timers of one second.
		pauses := []time.Duration{0, 200 * time.Millisecond, 400 * time.Millisecond, 600 * time.Millisecond, 800 * time.Millisecond}
		if strings.Contains(f.Name, "MAC") {
			pauses = append(pauses, 13*time.Second) // by then the agent takes its neighbours for idle, and hardly probes them
		}
		if err := inLab(o, fault.LineTopology(), func(l *lab.Lab) error {
			samples, err := fault.Recover(l, f, pauses...)
			figures = append(figures, timing("Recovery: "+f.Name, cmp.Or(f.Target, 3*time.Second), samples))
			return err
		}); err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
	}
	return figures, nil
}

// inLab runs f on a lab that is ready, and adds the logs to its error.
func inLab(o Options, topology lab.Topology, f func(*lab.Lab) error) error {
	l, err := lab.Start(topology, o.Programs)
	if err != nil {
		return err
	}
	if err = l.WaitReady(patience); err == nil {
		err = f(l)
	}
	if err != nil {
		err = fmt.Errorf("%w\n%s", err, l.Logs(8))
	}
	return errors.Join(err, l.Close())
}
