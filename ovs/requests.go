package ovs

import (
	"fmt"
	"iter"
	"slices"

	of "o2o/ovs/openflow"
)

// Send applies messages one by one, and waits for the last.
func (c *Conn) Send(messages ...of.Message) error { return c.exchange(slices.Values(messages), nil) }

// Commit applies changes as one: no packet sees some without the others, and on
// an error none is applied. With no changes it sends nothing.
func (c *Conn) Commit(changes iter.Seq[of.Message]) error {
	var first []of.Message
	changes(func(m of.Message) bool {
		first = append(first, m)
		return len(first) < 2
	})
	switch len(first) {
	case 0:
		return nil
	case 1: // a bundle would double the switch's work and the round trips
		return c.Send(first...)
	}
	err := c.exchange(func(yield func(of.Message) bool) {
		if yield(of.BundleOpen) {
			changes(func(m of.Message) bool { return yield(of.BundleAdd{Message: m}) })
		}
	}, nil)
	// The commit waits for the verdict on the parts: it would go ahead without one that was refused.
	if err != nil {
		_ = c.Send(of.BundleDiscard)
		return err
	}
	return c.Send(of.BundleCommit)
}

func ask[T any](c *Conn, request of.Message, read func(of.Multipart) ([]T, error)) (all []T, err error) {
	err = c.exchange(slices.Values([]of.Message{request}), func(m of.Message) error {
		part, ok := m.(of.Multipart)
		if !ok {
			return fmt.Errorf("unexpected %T from the switch", m)
		}
		some, err := read(part)
		all = append(all, some...)
		return err
	})
	return all, err
}

// Flows returns the rules that the request selects.
func (c *Conn) Flows(request of.FlowStatsRequest) ([]of.FlowStats, error) {
	return ask(c, request, of.Multipart.Flows)
}

// Tables returns every table's counters.
func (c *Conn) Tables() ([]of.TableStats, error) {
	return ask(c, of.Multipart{Topic: of.TopicTable}, of.Multipart.Tables)
}

// Groups returns every group's counters.
func (c *Conn) Groups() ([]of.GroupStats, error) {
	return ask(c, of.GroupStatsRequest{ID: of.GroupAll}, of.Multipart.GroupStats)
}

// Ports returns the ports that work.
func (c *Conn) Ports() ([]of.Port, error) {
	return ask(c, of.Multipart{Topic: of.TopicPortDesc}, of.Multipart.Ports)
}
