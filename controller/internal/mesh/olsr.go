package mesh

import (
	"container/heap"
	"math"
	"slices"
)

// tieMargin is by how much ETX a route may be worse than the best and still count as one that OLSR
// may take. Routers measure and round for themselves, and hear of changes at different times.
const tieMargin = 0.2

// Routes is every way that OLSR may send packets to one destination.
type Routes struct {
	// To is the destination's router, or None for the Internet.
	To   Node
	ends []Node // where packets are delivered
	dist []float64
	next [][]Node // for each router, the next hops that it may have
}

// ToInternet returns the default routes. Each leads to a nearest gateway.
func (m *Map) ToInternet() *Routes { return m.routesTo(None, m.exits) }

// To returns the routes to one router and its networks.
func (m *Map) To(n Node) *Routes { return m.routesTo(n, []Node{n}) }

func (m *Map) routesTo(key Node, ends []Node) *Routes {
	if r := m.routes[key]; r != nil {
		return r
	}
	dist := m.distances(ends)
	r := &Routes{To: key, ends: ends, dist: dist, next: make([][]Node, m.Len())}
	for n, edges := range m.out {
		for _, e := range edges {
			if dist[e.peer] < dist[n] && e.etx+dist[e.peer] <= dist[n]+tieMargin {
				r.next[n] = append(r.next[n], e.peer)
			}
		}
	}
	m.routes[key] = r
	return r
}

// Distance returns the ETX from a router to the destination.
func (r *Routes) Distance(n Node) float64 { return r.dist[n] }

// Next returns the next hops that a router may have. They must not be changed.
func (r *Routes) Next(n Node) []Node { return r.next[n] }

// Delivers reports whether packets leave the mesh at a router.
func (r *Routes) Delivers(n Node) bool { return slices.Contains(r.ends, n) }

// distances returns each router's ETX to the nearest of ends.
func (m *Map) distances(ends []Node) []float64 {
	dist := slices.Repeat([]float64{math.Inf(1)}, m.Len())
	var q Frontier
	for _, n := range ends {
		dist[n] = 0
		q.Add(n, 0)
	}
	for q.Len() > 0 {
		at, cost := q.Nearest()
		if cost > dist[at] {
			continue
		}
		for _, l := range m.in[at] {
			if d := cost + l.ETX; d < dist[l.From] {
				dist[l.From] = d
				q.Add(l.From, d)
			}
		}
	}
	return dist
}

type candidate struct {
	node Node
	cost float64
}

// A Frontier is the priority queue of Dijkstra's algorithm.
type Frontier struct{ candidates }

// Add queues a router.
func (q *Frontier) Add(n Node, cost float64) { heap.Push(&q.candidates, candidate{n, cost}) }

// Nearest takes the router with the least cost out.
func (q *Frontier) Nearest() (Node, float64) {
	c := heap.Pop(&q.candidates).(candidate)
	return c.node, c.cost
}

type candidates []candidate

func (q candidates) Len() int      { return len(q) }
func (q candidates) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q candidates) Less(i, j int) bool {
	return q[i].cost < q[j].cost || q[i].cost == q[j].cost && q[i].node < q[j].node
}
func (q *candidates) Push(c any) { *q = append(*q, c.(candidate)) }
func (q *candidates) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
