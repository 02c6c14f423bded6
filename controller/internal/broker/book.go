package broker

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/gateway"
	"o2o/request"
)

// A Book is all that must outlast the controller. A change takes three steps, so that the disk is
// not waited for here: a method proposes the next Book, the caller saves it, and Adopt carries it out.
// Only one change may be under way.
type Book struct {
	Policy   api.PriorityPolicy `json:"policy"`
	LastID   uint64             `json:"last_id"`
	Requests []Record           `json:"requests"`
}

// A Record is a request as it was accepted. It has a Start, a Kind and a Choice.
type Record struct {
	ID uint64 `json:"id"`
	request.Spec
	By netip.Addr `json:"by,omitzero"`
	// Begun is set once its start has come, so that a clock that is behind after a restart does not hold it up.
	Begun bool `json:"begun,omitzero"`
	// Gateway is the one that a request for the Internet last had. Its rules hide its connections from the next controller.
	Gateway netip.Addr `json:"gateway,omitzero"`
}

func (r Record) over(now time.Time) bool { return r.Duration != 0 && !now.Before(r.End()) }

func (r Record) multicast() bool { return len(r.Receivers) > 1 }

// Check finds what is wrong with a Book that has been read.
func (k Book) Check() error {
	if k.Policy != "" {
		if err := checkPolicy(k.Policy); err != nil {
			return err
		}
	}
	var last uint64
	for _, r := range k.Requests {
		if err := checkSpec(r.Spec); err != nil {
			return fmt.Errorf("request %d: %w", r.ID, err)
		}
		if r.ID <= last || r.ID > k.LastID || r.Kind == "" || r.Start.IsZero() {
			return fmt.Errorf("request %d needs a kind, a start, and an id above the one before and not above last_id", r.ID)
		}
		last = r.ID
	}
	return nil
}

func checkSpec(s request.Spec) error { return cmp.Or(s.Check(), checkChoice(s.Choice)) }

// Book proposes no change.
func (b *Broker) Book() Book {
	k := Book{Policy: b.policy, LastID: b.lastID, Requests: []Record{}}
	for _, j := range b.jobs {
		k.Requests = append(k.Requests, j.Record)
	}
	return k
}

// Adopt makes the requests and the policy those of a Book.
func (b *Broker) Adopt(k Book) {
	b.setPolicy(cmp.Or(k.Policy, b.policy))
	wanted := map[uint64]bool{}
	for _, r := range k.Requests {
		wanted[r.ID] = true
	}
	b.end(func(j *job) bool { return !wanted[j.ID] }, "request removed")
	for _, r := range k.Requests {
		if r.ID > b.lastID {
			b.add(r)
		}
	}
	b.lastID = k.LastID
}

// add takes even a request that is over, since its connections may go on. The next tick ends it.
func (b *Broker) add(r Record) {
	if r.Gateway.IsValid() {
		pair := compile.Flow{Src: r.Source.Addr(), Dst: r.Receivers[0].Addr()}
		b.gateways.Restore(gateway.Memory{Bindings: []gateway.Binding{{Flow: pair, Gateway: r.Gateway, Seen: b.now()}}})
	}
	j := newJob(b, r)
	b.jobs = append(b.jobs, j)
	if !r.over(b.now()) {
		j.log().WithField("priority", r.Kind.Priority()).Info("request added")
		j.review()
	}
}

// WithPolicy proposes another policy.
func (b *Broker) WithPolicy(p api.PriorityPolicy) (Book, error) {
	if err := checkPolicy(p); err != nil {
		return Book{}, api.Refuse(http.StatusBadRequest, "%v", err)
	}
	k := b.Book()
	k.Policy = p
	return k, nil
}

// Without proposes to remove a request, which it returns as it will then be.
func (b *Broker) Without(by netip.Addr, id uint64) (Book, request.Request, error) {
	j := b.find(id)
	switch {
	case by.IsValid() && (j == nil || !b.allows(by, j.Record)):
		return Book{}, request.Request{}, api.Refuse(http.StatusNotFound, "there is no request %d for this router's traffic", id)
	case j == nil:
		return Book{}, request.Request{}, api.Refuse(http.StatusNotFound, "there is no request %d", id)
	}
	k, r := b.Book(), j.show()
	k.Requests = slices.DeleteFunc(k.Requests, func(r Record) bool { return r.ID == id })
	r.State, r.Why = request.Ended, ""
	return k, r, nil
}

// With proposes to add a request, whose id is the Book's LastID.
func (b *Broker) With(by netip.Addr, s request.Spec) (Book, error) {
	s.Kind, s.Choice = cmp.Or(s.Kind, request.Ordinary), cmp.Or(s.Choice, request.LowestETX)
	if err := checkSpec(s); err != nil {
		return Book{}, api.Refuse(http.StatusBadRequest, "%v", err)
	}
	if s.Start.IsZero() {
		s.Start = b.now().Add(time.Duration(s.After) * time.Second)
	}
	s.Start, s.After = s.Start.UTC(), 0
	r := Record{ID: b.lastID + 1, Spec: s, By: by, Begun: !b.now().Before(s.Start)}
	switch {
	case r.over(b.now()):
		return Book{}, api.Refuse(http.StatusBadRequest, "it would have ended at %s, and the controller's clock says %s", stamp(r.End()), stamp(b.now()))
	case s.Start.Year() < 1970 || s.Start.After(b.now().AddDate(0, 0, 367)):
		return Book{}, api.Refuse(http.StatusBadRequest, "the start must be from 1970 to 366 days from now")
	case b.engine.View().Len() == 0:
		return Book{}, api.Refuse(http.StatusServiceUnavailable, "the controller has no topology yet")
	}
	if err := b.checkOwner(by, s); err != nil {
		return Book{}, api.Refuse(http.StatusForbidden, "%v", err)
	}
	if e, err := b.locate(s); err != nil || e.lost != nil {
		return Book{}, api.Refuse(http.StatusUnprocessableEntity, "%v", cmp.Or(err, e.lost))
	}
	if err := b.checkRoom(r); err != nil {
		return Book{}, err
	}
	k := b.Book()
	k.LastID, k.Requests = r.ID, append(k.Requests, r)
	return k, nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (b *Broker) checkRoom(r Record) error {
	own := 0
	for _, j := range b.jobs {
		if j.By == r.By {
			own++
		}
		switch apart := j.over(r.Start) || !j.Begun && r.over(j.Start); {
		case apart:
		case r.multicast() && j.multicast() && entangled(r.Spec, j.Spec):
			return api.Refuse(http.StatusConflict, "request %d copies some of these datagrams to one of these receivers; remove it, or use another port", j.ID)
		case !r.multicast() && !j.multicast() && sameMatch(r.Spec, j.Spec):
			return api.Refuse(http.StatusConflict, "request %d is for the same traffic at the same time; remove it first", j.ID)
		}
	}
	switch {
	case r.By.IsValid() && own >= b.cfg.MaxPerRouter:
		return api.Refuse(http.StatusTooManyRequests, "this router has %d requests, which is the limit (requests.max_per_router)", own)
	case len(b.jobs) >= b.cfg.MaxRequests:
		return api.Refuse(http.StatusTooManyRequests, "there are %d requests, which is the limit (requests.max)", len(b.jobs))
	}
	return nil
}

func sameMatch(a, b request.Spec) bool {
	return a.Source == b.Source && a.Receivers[0] == b.Receivers[0] && a.Protocol == b.Protocol &&
		a.SourcePort == b.SourcePort && a.DestinationPort == b.DestinationPort
}

// entangled reports whether the rules of one multicast request could take the datagrams or the copies of another.
func entangled(a, b request.Spec) bool {
	meet := func(x, y uint16) bool { return x == 0 || y == 0 || x == y }
	return a.Source.Overlaps(b.Source.Prefix) && meet(a.SourcePort, b.SourcePort) && meet(a.DestinationPort, b.DestinationPort) &&
		slices.ContainsFunc(a.Receivers, func(r request.Network) bool { return slices.Contains(b.Receivers, r) })
}
