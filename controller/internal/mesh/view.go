package mesh

import "slices"

// A Mark is something that the controller knows of a router.
type Mark uint8

// The marks.
const (
	Steerable Mark = 1 << iota // it follows the controller's rules
	Suspect                    // it may have failed as a whole
	Frail                      // it should relay only where no other router can do so well enough
	Banned                     // no way may lead to it or through it
)

// A View is a Map with what the controller knows beyond OLSR. Fill it in before use; after that it does not change.
type View struct {
	*Map
	// Stale says that the map is too old to leave OLSR's paths by.
	Stale bool

	marks         []Mark
	dead, unowned map[Step]bool
	distrusted    map[use]bool
	defaults      map[Node]Node
	internet      *Routes

	usual  map[way]*Outcome // with no rules
	traces uint64
	visits [][2]visit
}

type way struct {
	routes *Routes
	start  Node
}

// A use is a link as a way towards one router, or with None towards the Internet.
type use struct {
	Step
	to Node
}

// NewView returns a view in which all links work and no router can be steered.
func NewView(m *Map) *View {
	return &View{
		Map: m, usual: map[way]*Outcome{}, marks: make([]Mark, m.Len()), visits: make([][2]visit, m.Len()),
		dead: map[Step]bool{}, unowned: map[Step]bool{}, distrusted: map[use]bool{}, defaults: map[Node]Node{},
	}
}

// Mark records something about a router, unless that is None.
func (v *View) Mark(n Node, m Mark) {
	if n != None {
		v.marks[n] |= m
	}
}

// MarkDead records that a link has failed in both directions. OLSR goes on using it until it notices.
func (v *View) MarkDead(a, b Node) { v.dead[Step{a, b}], v.dead[Step{b, a}] = true, true }

// MarkUnowned records that a router's switch does not have a link, such as a tunnel. Only its kernel can use it.
func (v *View) MarkUnowned(s Step) { v.unowned[s] = true }

// MarkDistrusted records that probes for a destination have not arrived when steered over a link.
func (v *View) MarkDistrusted(s Step, to Node) { v.distrusted[use{s, to}] = true }

// MarkDefault records the next hop that a router says its default route has.
func (v *View) MarkDefault(n, next Node) { v.defaults[n] = next }

// Steerable reports whether a router has that mark.
func (v *View) Steerable(n Node) bool { return v.marks[n]&Steerable != 0 }

// Suspect reports whether a router has that mark.
func (v *View) Suspect(n Node) bool { return v.marks[n]&Suspect != 0 }

// Frail reports whether a router has that mark.
func (v *View) Frail(n Node) bool { return v.marks[n]&Frail != 0 }

// Banned reports whether a router has that mark.
func (v *View) Banned(n Node) bool { return v.marks[n]&Banned != 0 }

// Any reports whether some router has a mark.
func (v *View) Any(m Mark) bool {
	return slices.ContainsFunc(v.marks, func(has Mark) bool { return has&m != 0 })
}

// Dead reports what MarkDead recorded.
func (v *View) Dead(a, b Node) bool { return v.dead[Step{a, b}] }

// Unowned reports what MarkUnowned recorded.
func (v *View) Unowned(s Step) bool { return v.unowned[s] }

// Distrusted reports what MarkDistrusted recorded.
func (v *View) Distrusted(s Step, to Node) bool { return v.distrusted[use{s, to}] }

// Default returns what MarkDefault recorded, or None.
func (v *View) Default(n Node) Node {
	if next, known := v.defaults[n]; known {
		return next
	}
	return None
}

// ToInternet returns the default routes: those that routers have told, and for the others the model's.
func (v *View) ToInternet() *Routes {
	if v.internet == nil {
		r := *v.Map.ToInternet()
		r.next = slices.Clone(r.next)
		for n, next := range v.defaults {
			if !r.Delivers(n) {
				r.next[n] = []Node{next}
			}
		}
		v.internet = &r
	}
	return v.internet
}

// A Metric gives the cost of a link that has some ETX. It must be positive; +Inf rules the link out.
type Metric func(s Step, etx float64) float64
