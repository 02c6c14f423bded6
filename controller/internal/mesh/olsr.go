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
	ends []Node // where packets are delivered
	dist []float64
	next [][]Node // for each router, the next hops that it may have
}

// ToInternet returns the default routes. Each leads to a nearest gateway.
func (m *Map) ToInternet() *Routes { return m.routesTo(None, m.gateways) }

// To returns the routes to one router and its networks.
func (m *Map) To(n Node) *Routes { return m.routesTo(n, []Node{n}) }

func (m *Map) routesTo(key Node, ends []Node) *Routes {
	if r := m.routes[key]; r != nil {
		return r
	}
	dist := m.distances(ends)
	r := &Routes{ends: ends, dist: dist, next: make([][]Node, m.Len())}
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

func (r *Routes) delivers(n Node) bool { return slices.Contains(r.ends, n) }

// distances returns each router's ETX to the nearest of ends.
func (m *Map) distances(ends []Node) []float64 {
	dist := slices.Repeat([]float64{math.Inf(1)}, m.Len())
	var q frontier
	for _, n := range ends {
		dist[n] = 0
		q.push(n, 0)
	}
	for len(q) > 0 {
		at := q.pop()
		if at.cost > dist[at.node] {
			continue
		}
		for _, e := range m.in[at.node] {
			if d := at.cost + e.etx; d < dist[e.peer] {
				dist[e.peer] = d
				q.push(e.peer, d)
			}
		}
	}
	return dist
}

type candidate struct {
	node Node
	cost float64
}

// frontier is the priority queue of Dijkstra's algorithm.
type frontier []candidate

func (q *frontier) push(n Node, cost float64) { heap.Push(q, candidate{n, cost}) }
func (q *frontier) pop() candidate            { return heap.Pop(q).(candidate) }

func (q frontier) Len() int      { return len(q) }
func (q frontier) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q frontier) Less(i, j int) bool {
	return q[i].cost < q[j].cost || q[i].cost == q[j].cost && q[i].node < q[j].node
}
func (q *frontier) Push(c any) { *q = append(*q, c.(candidate)) }
func (q *frontier) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
