package policy

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
)

const (
	// reviewEvery catches what changes without a new view, such as the room in the tables.
	reviewEvery = 5 * time.Second
	// settle is the time that the hybrid routers get to connect to a new controller.
	settle = 3 * time.Second
)

// Outside does what takes time. It calls done later, from the goroutine that owns the Service.
type Outside interface {
	Save(b Book, done func(error))
	Push(j Job, done func(Result))
}

// A Service keeps the mesh in line with the policies. It is an island.App.
type Service struct {
	settings     Settings
	in           *install.Installer
	outside      Outside
	log          logrus.FieldLogger
	health       *health.Health
	started, now time.Time

	early    bool // see situation
	loaded   bool // until then, no alias is known to be unwanted
	policies []Policy
	running  map[string]Policy // by name: the version that carries traffic
	states   map[string]state

	view     *mesh.View
	reviewAt time.Time
	stale    bool // the plan, whatever the mesh does
	plan     plan
	current  map[string]verdict // by name, on the file's version
	earlier  map[string]verdict // and on a running version that differs from it

	aliasStates map[netip.Prefix]*aliasState
	wasUp       map[netip.Prefix]bool
	entries     map[compile.Slot]*entry
	carriers    map[string][]*entry // by the name of a running policy
	entered     bool                // the entries are in line, apart from those that wait for retryAt
	retryAt     time.Time           // zero if none does

	saved           map[netip.Prefix]Alias
	unsaved, saving bool
	saveAt          time.Time
	saveFault       error
}

// New returns a service with no policies yet, and with the aliases that an earlier one has saved.
func New(e *intent.Engine, s Settings, book Book, outside Outside, log logrus.FieldLogger) *Service {
	service := &Service{
		settings: s, in: e.Installer, outside: outside, log: log, health: e.Health, started: e.Now, now: e.Now, plan: plan{book: book}, stale: true, early: true,
		running: map[string]Policy{}, states: map[string]state{}, saved: byPrefix(book),
		aliasStates: map[netip.Prefix]*aliasState{}, wasUp: map[netip.Prefix]bool{}, entries: map[compile.Slot]*entry{},
	}
	e.Spare(compile.PriorityPolicy, drain) // no ingress can be using an alias after that
	for _, a := range book.Aliases {
		l := service.newAliasState(a)
		l.used, service.aliasStates[a.Prefix] = e.Now, l
		for _, router := range a.Routers {
			l.touched[router] = true
		}
	}
	return service
}

func byPrefix(b Book) map[netip.Prefix]Alias {
	aliases := map[netip.Prefix]Alias{}
	for _, a := range b.Aliases {
		aliases[a.Prefix] = a
	}
	return aliases
}

// Set replaces the policies.
func (s *Service) Set(now time.Time, policies []Policy) {
	s.policies, s.loaded, s.stale = policies, true, true
	s.Tick(now)
}

// Tick does what is due.
func (s *Service) Tick(now time.Time) {
	s.now = now
	if s.early && now.Sub(s.started) >= settle {
		s.early, s.stale = false, true
	}
	if s.stale || s.view != s.in.View() || !now.Before(s.reviewAt) {
		s.review()
	}
	s.save()
	for _, a := range s.plan.book.Aliases {
		l := s.aliasStates[a.Prefix]
		if l.advance() {
			delete(s.aliasStates, a.Prefix)
			delete(s.wasUp, a.Prefix)
		} else if l.up() != s.wasUp[a.Prefix] {
			s.wasUp[a.Prefix], s.entered = l.up(), false
		}
	}
	if book := &s.plan.book; len(s.aliasStates) < len(book.Aliases) {
		book.Aliases = slices.DeleteFunc(slices.Clone(book.Aliases), func(a Alias) bool { return s.aliasStates[a.Prefix] == nil })
		s.unsaved, s.stale = true, true
	}
	if !s.entered || !s.retryAt.IsZero() && !now.Before(s.retryAt) {
		s.enter()
	}
	s.updateStates()
}

// propose plans for a file. The versions that carry traffic come first, so that no change takes their room.
func (s *Service) propose(from situation, policies []Policy) (p plan, current, earlier map[string]verdict) {
	var order []Policy
	for _, policy := range policies {
		if version, runs := s.running[policy.Name]; runs {
			order = append(order, version)
		}
	}
	for _, policy := range policies {
		if !policy.same(s.running[policy.Name]) {
			order = append(order, policy)
		}
	}
	p = makePlan(from, order)
	current, earlier = map[string]verdict{}, map[string]verdict{}
	for i, policy := range order {
		if before, twice := current[policy.Name]; twice {
			earlier[policy.Name] = before
		}
		current[policy.Name] = p.verdicts[i]
	}
	return p, current, earlier
}

func (s *Service) situation() situation {
	return situation{Settings: s.settings, net: s.in.Inventory, book: s.plan.book, held: s.held()}
}

// held counts the rules that policies have on each router.
func (s *Service) held() map[netip.Addr]int {
	held := map[netip.Addr]int{}
	for _, l := range s.aliasStates {
		if l.applied != nil && l.whole {
			for _, r := range slices.Concat(l.applied.steps...) {
				held[r.At]++
			}
		}
	}
	for _, e := range s.entries {
		if e.sent {
			held[e.rule.At]++
		}
	}
	return held
}

// review makes a new plan if it might differ.
func (s *Service) review() {
	s.view, s.reviewAt = s.in.View(), s.now.Add(reviewEvery)
	if s.stale || s.plan.cramped || !s.plan.basis.holds() {
		s.replan()
	}
}

func (s *Service) replan() {
	from := s.situation()
	from.early = s.early
	s.plan, s.current, s.earlier = s.propose(from, s.policies)
	s.stale, s.entered = false, false
	s.unsaved = s.unsaved || !slices.EqualFunc(from.book.Aliases, s.plan.book.Aliases, Alias.same)
	for _, a := range s.plan.book.Aliases {
		l := s.aliasStates[a.Prefix]
		if l == nil {
			l = s.newAliasState(a)
			s.aliasStates[a.Prefix] = l
		} else if a.Retired && !l.alias.Retired {
			s.log.WithFields(logrus.Fields{"alias": a.Prefix, "destination": a.Destination}).Warn("giving up an alias that clashes with an announcement or is not in the pool")
		}
		l.alias = a
		l.setAliasPath(s.plan.aliasPaths[a.Prefix])
	}
	maps.DeleteFunc(s.running, func(name string, _ Policy) bool { _, listed := s.current[name]; return !listed })
}

func (s *Service) save() {
	if !s.unsaved || s.saving || s.now.Before(s.saveAt) {
		return
	}
	book := s.plan.book
	next := byPrefix(book)
	// From here on the disk may hold either book, so only what both have counts as saved.
	maps.DeleteFunc(s.saved, func(p netip.Prefix, a Alias) bool { return !a.same(next[p]) })
	s.unsaved, s.saving = false, true
	s.outside.Save(book, func(err error) {
		s.saving = false
		if err == nil {
			s.saved, s.saveFault = next, nil
			return
		}
		if s.saveFault == nil { // its text names a new temporary file each time
			s.saveFault = err
			s.log.WithError(err).Warn("cannot save the aliases, so no new one is used")
		}
		s.unsaved, s.saveAt = true, s.now.Add(retryAfter)
	})
}

// restore returns the address that an aliased one stands for.
func (s *Service) restore(addr netip.Addr) (netip.Addr, bool) {
	for bits := addr.BitLen(); bits > 0; bits-- {
		if l := s.aliasStates[netip.PrefixFrom(addr, bits).Masked()]; l != nil && !l.alias.Retired {
			return translate(addr, l.alias.Destination), true
		}
	}
	return addr, false
}

// passError sends an ICMP error on to its host.
func (s *Service) passError(p install.Packet) {
	p.Data = restoreError(p.Data, s.restore)
	s.in.Release(p, netip.Addr{})
}
