// Package labels divides transaction ids among the parts of the controller, which share each router's connection.
package labels

// Those that stand for a whole kind of request.
const (
	XIDCounters = 1<<30 + iota // the monitor's requests
	XIDProbe                   // the echoes that time a router
	XIDQueues
	XIDPorts
	XIDTable // the request for the rules of a router that has connected
	// XIDInstall is set in all of the installer's others.
	XIDInstall = 1 << 31
)
