package scenario

import (
	"fmt"

	"o2o/lab/share"
)

const shareName = "hybrid-share"

// Planned returns hybrid-share with another plan than the full one.
func (s Scenario) Planned(p share.Plan) (Scenario, error) {
	if s.name != shareName {
		return s, fmt.Errorf("only %s takes the flags that name it; %s does not", shareName, s.name)
	}
	s.play = hybridShare(p)
	return s, p.Check()
}

func hybridShare(p share.Plan) func(*trial) error {
	return func(t *trial) error {
		results, err := share.Run(p, t.programs, t.progress)
		for _, c := range results.Comparisons() {
			check := t.atMost
			if c.Floor {
				check = t.atLeast
			}
			check(fmt.Sprintf("%s: %s", c.Cell, c.Metric), c.Value, c.Limit, c.Unit)
			t.beside(c.Alone, "")
		}
		return err
	}
}
