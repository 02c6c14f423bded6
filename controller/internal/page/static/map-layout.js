// Gives routers their places on the map. A router keeps its place, also across a reload.
/** @import { Core, NodeCollection, Position } from 'cytoscape' */

const linkLength = 90;

/** @type {Map<string, Position>} */
let places = new Map();
try {
  places = new Map(JSON.parse(localStorage.getItem('places') ?? '[]'));
} catch {
  // The browser forbids storage, or it holds something else.
}

/** @param {Core} cy */
export function remember(cy) {
  // A router that no link holds is not on the map yet, as far as the layout goes.
  for (const node of cy.nodes().toArray().filter((n) => n.degree(false) > 0)) {
    places.delete(node.id());
    places.set(node.id(), { ...node.position() });
  }
  places = new Map([...places].slice(-5000));
  try {
    localStorage.setItem('places', JSON.stringify([...places]));
  } catch {
    // They then last until a reload.
  }
}

/**
 * Places the routers that need it. When most do, all move, and the result is true.
 * @param {Core} cy
 * @param {NodeCollection} added
 */
export function place(cy, added) {
  added.forEach((node) => { node.position({ ...(places.get(node.id()) ?? { x: 0, y: 0 }) }); });
  const linked = cy.nodes().filter((n) => n.degree(false) > 0);
  const homeless = linked.filter((n) => !places.has(n.id()));
  if (homeless.length > linked.length / 3) {
    arrange(cy);
    return true;
  }
  homeless.forEach((node) => {
    const known = node.neighborhood().nodes().filter((n) => places.has(n.id()));
    node.position(freeSpot(cy, centre(known.nonempty() ? known : linked)));
    places.set(node.id(), node.position());
  });
  added.difference(linked).forEach((node) => {
    if (!places.has(node.id())) node.position(freeSpot(cy, { x: cy.nodes().boundingBox().x1, y: cy.nodes().boundingBox().y2 }));
  });
  if (homeless.nonempty()) remember(cy);
  return false;
}

/** @param {Core} cy */
export function arrange(cy) {
  if (cy.nodes().empty()) return;
  let left = 0;
  for (const island of cy.elements().components().sort((a, b) => b.length - a.length)) {
    const options = {
      name: 'fcose', quality: island.length < 1500 ? 'proof' : 'default', animate: false, fit: false,
      idealEdgeLength: linkLength, nodeRepulsion: 20_000, gravity: 0.1,
    };
    if (island.length > 1) island.layout(options).run();
    layFlat(island.nodes(), cy.width() < cy.height());
    const box = island.nodes().boundingBox({ includeLabels: false });
    if (island.length > 1) island.nodes().shift({ x: left - box.x1, y: 0 });
    else island.nodes()[0].position(freeSpot(cy, { x: left, y: 0 }));
    if (island.length > 1) left += box.w + linkLength;
  }
  // A round mesh would leave most of a wide window empty.
  const { w, h } = cy.nodes().boundingBox({ includeLabels: false });
  const stretch = Math.min(2, Math.max(0.5, (cy.width() / cy.height()) / (w / h) || 1));
  cy.nodes().positions((n) => ({ x: n.position('x') * Math.max(1, stretch), y: n.position('y') / Math.min(1, stretch) }));
  remember(cy);
}

/** @param {NodeCollection} nodes */
function centre(nodes) {
  const mean = (/** @type {'x' | 'y'} */ axis) => nodes.reduce((sum, n) => sum + n.position(axis), 0) / nodes.length;
  return { x: mean('x'), y: mean('y') };
}

/**
 * Centres nodes on the origin, and turns their longest axis along the window's.
 * @param {NodeCollection} nodes
 * @param {boolean} upright
 */
function layFlat(nodes, upright) {
  const middle = centre(nodes);
  const points = nodes.map((n) => ({ x: n.position('x') - middle.x, y: n.position('y') - middle.y }));
  const sum = (/** @type {(p: Position) => number} */ f) => points.reduce((total, p) => total + f(p), 0);
  const angle = Math.atan2(sum((p) => 2 * p.x * p.y), sum((p) => p.x ** 2 - p.y ** 2)) / 2 + (upright ? Math.PI / 2 : 0);
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  nodes.positions((_, i) => ({ x: points[i].x * cos + points[i].y * sin, y: points[i].y * cos - points[i].x * sin }));
}

/**
 * Walks a spiral out from a point, until no router is near.
 * @param {Core} cy
 * @param {Position} from
 */
function freeSpot(cy, from) {
  const others = cy.nodes().map((n) => n.position());
  for (let step = 0; ; step++) {
    const [radius, angle] = [20 * Math.sqrt(step), 2.4 * step];
    const spot = { x: from.x + radius * Math.cos(angle), y: from.y + radius * Math.sin(angle) };
    if (!others.some((p) => Math.hypot(p.x - spot.x, p.y - spot.y) < 0.8 * linkLength)) return spot;
  }
}
