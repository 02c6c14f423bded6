package bench

import (
	"fmt"
	"os"

	"o2o/lab/share"
)

// hybridShare holds the mean of each cell to that of OLSR alone, give or take what chance explains.
func hybridShare(o Options) (figures []figure, err error) {
	plan := share.Full()
	if o.Share != nil {
		plan = *o.Share
	}
	results, err := share.Run(plan, o.Programs, os.Stderr)
	for _, c := range results.Comparisons() {
		figures = append(figures, figure{
			name: fmt.Sprintf("%s: %s", c.Cell, c.Metric), unit: c.Unit, target: c.Limit, floor: c.Floor, samples: []float64{c.Value},
		})
	}
	return figures, err
}
