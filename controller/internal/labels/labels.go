// Package labels divides transaction ids and cookies among the parts of the controller, which share
// each router's connection and table.
package labels

// The transaction ids below XIDCounters are those of package steer.
const (
	XIDCounters = 1<<30 + iota // the monitor's requests
	XIDProbe                   // the echoes that go with a probe of delay
	XIDQueues
	XIDPorts
	// XIDFabric is set in all of the fabric's.
	XIDFabric = 1 << 31
)

// A Tag says whose a rule is, and how the rest of its cookie is laid out. It takes bits 59 to 62.
type Tag uint64

// The tags. Routers keep rules across a restart of the controller, so these must not change.
const (
	Steer  Tag = 0xa << tagShift
	Fabric Tag = 0xb << tagShift
)

const tagShift = 59

// BelowTag has the bits of a cookie that its owner is free to use.
const BelowTag = 1<<tagShift - 1

// TagOf returns a cookie's tag.
func TagOf(cookie uint64) Tag { return Tag(cookie & (0xf << tagShift)) }
