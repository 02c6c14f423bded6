// Shows as many labels as fit at the present zoom, the most important first.
/** @import { Core, NodeSingular, EdgeSingular } from 'cytoscape' */

/** The screen is handed out in cells of this many pixels. */
const cell = 6;
const letterWidth = 7;
const lineHeight = 13;
/** The importance of what the user has picked or points at. */
const asked = 8;

/** @param {NodeSingular | EdgeSingular} element */
function importance(element) {
  const is = (/** @type {string[]} */ ...names) => names.some((name) => element.hasClass(name));
  if (is('hovered')) return asked + 1;
  if (element.isNode()) {
    if (is('marked')) return asked;
    if (is('quarantined', 'battery', 'away', 'slow')) return 5;
    return is('gateway') ? 6 : 2 - 1 / (1 + element.degree(false));
  }
  if (is('down', 'congested')) return 7;
  return is('marked', 'weak') ? 4 : Number(is('busy'));
}

/**
 * Lists the cells under a box, which is given by its centre and size.
 * @type {(x: number, y: number, width: number, height: number) => string[]}
 */
function cells(x, y, width, height) {
  const covered = [];
  for (let i = Math.round((x - width / 2) / cell); i <= Math.round((x + width / 2) / cell); i++) {
    for (let j = Math.round((y - height / 2) / cell); j <= Math.round((y + height / 2) / cell); j++) covered.push(`${i} ${j}`);
  }
  return covered;
}

/** @param {Core} cy */
export function placeLabels(cy) {
  const zoom = cy.zoom();
  const routers = new Set(cy.nodes().toArray().flatMap((n) => cells(n.position('x') * zoom, n.position('y') * zoom, 4, 4)));
  const taken = new Set();
  const ranked = cy.elements().map((element) => ({ element, rank: importance(element) })).sort((a, b) => b.rank - a.rank);
  cy.batch(() => {
    for (const { element, rank } of ranked) {
      /** @type {string[]} */
      const lines = element.data('label').split('\n');
      const height = lineHeight * lines.length;
      const ends = element.isEdge() ? [element.source().position(), element.target().position()] : [element.position(), element.position()];
      const below = element.isNode() ? element.renderedHeight() / 2 + 5 + height / 2 : 0;
      const width = letterWidth * Math.max(...lines.map((line) => line.length));
      const box = cells(zoom * (ends[0].x + ends[1].x) / 2, zoom * (ends[0].y + ends[1].y) / 2 + below, width, height - 3);
      // A label must not hide the link that it is about, nor a router, unless the user has asked for it.
      const room = element.isNode() || zoom * Math.abs(ends[0].x - ends[1].x) > width + 30 || zoom * Math.abs(ends[0].y - ends[1].y) > 55;
      const insists = rank >= asked || element.hasClass('gateway');
      const fits = !box.some((c) => taken.has(c)) && (insists || (room && (rank > 0 || zoom > 0.9) && !box.some((c) => routers.has(c))));
      if (fits) box.forEach((c) => taken.add(c));
      element.toggleClass('labelled', fits);
    }
  });
}
