package islandtest

import (
	"o2o/controller/internal/compile"
	"o2o/controller/internal/policy"
)

// This file has all that the tests know of the island beyond its front.

// AddPolicies gives the controller a policy service.
func (s *Sim) AddPolicies(settings policy.Settings, book policy.Book, outside policy.Outside) *policy.Service {
	service := policy.New(s.Island.Engine, settings, book, outside, s.Log)
	s.Island.Add(service)
	return service
}

// OfRequest reports whether the rule is a flow request's.
func (x *Rule) OfRequest() bool {
	return x.Priority >= compile.PriorityRequest && x.Priority < compile.PriorityWatch
}

// OfPolicy reports whether the rule is a policy's.
func (x *Rule) OfPolicy() bool {
	return x.Priority >= compile.PriorityPolicy && x.Priority < compile.PriorityPolicy+2*compile.MaxPolicies
}
