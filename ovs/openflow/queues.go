package openflow

// Queues says how a router's shaped radios share their rate among the DSCP values of data traffic.
// Each message replaces the last. Values that it does not list go with 0.
type Queues []Queue

// A Queue takes the packets with one DSCP.
type Queue struct {
	DSCP uint8
	// Rank 0 is served first. A queue gets only what those of smaller ranks leave.
	Rank uint8
	// Weight divides the rate among the queues of one rank.
	Weight uint16
}

func (m Queues) encode(e *encoder) Type {
	t := Experimenter{ID: ExperimenterO2O, Subtype: subtypeQueues}.encode(e)
	for _, q := range m {
		e.u8(q.DSCP)
		e.u8(q.Rank)
		e.u16(q.Weight)
	}
	return t
}

func decodeQueue(d *decoder) Queue { return Queue{DSCP: d.u8(), Rank: d.u8(), Weight: d.u16()} }

// The limits of Queues.
const (
	MaxQueues      = 16
	MaxQueueRank   = 5
	MaxQueueWeight = 1024
)

// faultDenied is BAD_REQUEST, EPERM.
const faultDenied Fault = 1<<16 + 5

// Check returns the fault of a message that is past the limits, or has a DSCP twice.
func (m Queues) Check() error {
	var seen [64]bool
	for i, q := range m {
		if i == MaxQueues || int(q.DSCP) >= len(seen) || seen[q.DSCP] || q.Rank > MaxQueueRank || q.Weight == 0 || q.Weight > MaxQueueWeight {
			return faultDenied
		}
		seen[q.DSCP] = true
	}
	return nil
}
