// The map: keeps Cytoscape's elements equal to the mesh, and marks what is picked.
/** @import { Core, CollectionReturnValue, ElementDefinition } from 'cytoscape' */
/** @import { Router } from '../api.js' */
/** @import { Mesh, Pair } from './mesh.js' */
/** @import { Selection } from './selection.js' */
import { part } from './dom.js';
import { percent, rate } from './format.js';
import { placeLabels } from './map-labels.js';
import { arrange, place, remember } from './map-layout.js';
import { mapStyle } from './map-style.js';
import { pairID, troubles } from './mesh.js';
import { isSelected, select } from './selection.js';

/** @typedef {{routers?: string[], links?: string[], path?: [string, string][]}} Marks A path's links get arrows. */

/** Below this rate, in bit/s, a link is drawn as idle. */
const busyRate = 1000;
const closestFit = 1.7;

/** @type {(router: Router) => ElementDefinition & {classes: string[]}} */
const routerElement = (r) => ({
  data: { id: r.id, label: [r.id, ...troubles(r)].join('\n') },
  classes: [r.state, r.gateway ? 'gateway' : '', r.low_battery ? 'battery' : '', r.quarantined ? 'quarantined' : ''],
});

/** @type {(pair: Pair) => ElementDefinition & {classes: string[]}} */
function linkElement(p) {
  const busy = p.rate >= busyRate;
  const plain = busy ? rate(p.rate) : `ETX ${p.etx.toFixed(1)}`;
  const label = { down: '× down', congested: `congested ${percent(p.load)}`, weak: `weak, ${plain}`, poor: plain, up: plain }[p.state];
  // Where the capacity is unknown, the width grows from 10 kbit/s to 100 Mbit/s.
  const weight = Math.min(1, Math.max(0, p.load || Math.log10(p.rate / 1e4) / 4));
  return { data: { id: p.id, source: p.ends[0], target: p.ends[1], label, weight }, classes: [p.state, busy ? 'busy' : ''] };
}

export class MeshMap {
  /** @type {Core} */
  #cy;
  #restyling = 0;
  /** @type {Selection | undefined} */
  #tapped;
  /** Whether the view follows the window's size: until the user moves it. */
  #fitted = true;

  /** @param {typeof import('cytoscape')} cytoscape */
  constructor(cytoscape) {
    const container = part('map', HTMLElement);
    const cy = this.#cy = cytoscape({ container, style: mapStyle(1), minZoom: 0.05, maxZoom: 6, autounselectify: true, boxSelectionEnabled: false });
    cy.on('tap', ({ target }) => {
      this.#tapped = target === cy ? undefined : { kind: target.isNode() ? 'router' : 'link', id: target.id() };
      select(this.#tapped);
    });
    cy.on('mouseover mouseout', 'node, edge', ({ target, type }) => {
      container.classList.toggle('pointing', type === 'mouseover');
      target.toggleClass('hovered', type === 'mouseover');
      placeLabels(cy);
    });
    cy.on('dragfree', () => { remember(cy); placeLabels(cy); });
    cy.on('viewport', () => { this.#fitted = false; });
    cy.on('resize', () => this.#fitted && this.#fit());
    cy.on('zoom', () => {
      clearTimeout(this.#restyling);
      this.#restyling = setTimeout(() => this.#restyle(), 60);
    });
    matchMedia('(prefers-color-scheme: dark)').addEventListener('change', () => this.#restyle());

    const pan = (/** @type {number} */ x, /** @type {number} */ y) => () => cy.panBy({ x, y });
    /** @type {Record<string, () => void>} */
    const keys = {
      '+': () => this.#zoom(1.4), '=': () => this.#zoom(1.4), '-': () => this.#zoom(1 / 1.4), 0: () => this.#fit(),
      ArrowLeft: pan(80, 0), ArrowRight: pan(-80, 0), ArrowUp: pan(0, 80), ArrowDown: pan(0, -80),
    };
    container.addEventListener('keydown', (event) => {
      if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
    const buttons = { 'zoom-in': keys['+'], 'zoom-out': keys['-'], fit: keys[0], arrange: () => { arrange(cy); this.#fit(); } };
    for (const [id, action] of Object.entries(buttons)) part(id, HTMLButtonElement).addEventListener('click', action);
  }

  /**
   * @param {Mesh} mesh
   * @param {Marks} marks
   */
  show(mesh, { routers = [], links = [], path = [] }) {
    const cy = this.#cy;
    const first = cy.nodes().empty();
    const marked = new Set([...routers, ...links, ...path.flat(), ...path.map(pairID)]);
    const steps = new Set(path.map((ends) => ends.join('-')));
    const fade = path.length > 0 || routers.length > 1;
    const added = cy.collection();
    cy.batch(() => {
      cy.elements().filter((e) => !mesh.routers.has(e.id()) && !mesh.pairs.has(e.id())).remove();
      for (const { data, classes } of [...[...mesh.routers.values()].map(routerElement), ...[...mesh.pairs.values()].map(linkElement)]) {
        const id = String(data.id);
        let element = cy.getElementById(id);
        if (element.empty()) added.merge(element = cy.add({ data }));
        else if (element.data('label') !== data.label || element.data('weight') !== data.weight) element.data({ label: data.label, weight: data.weight });
        const more = {
          marked: marked.has(id), faded: fade && !marked.has(id), forward: steps.has(id), backward: steps.has(`${data.target}-${data.source}`),
          labelled: element.hasClass('labelled'), hovered: element.hasClass('hovered'),
        };
        element.classes([...classes.filter(Boolean), ...Object.entries(more).filter(([, on]) => on).map(([name]) => name)]);
      }
    });
    if (place(cy, added.nodes()) || first || (this.#fitted && added.nodes().nonempty() && !this.#inView(added.nodes()))) this.#fit();
    placeLabels(cy);
  }

  /** Moves the view to what is marked, if that is out of sight or too small to make out. */
  reveal() {
    // What was picked on the map itself must not slip from under the pointer.
    const tapped = this.#tapped && isSelected(this.#tapped);
    this.#tapped = undefined;
    if (tapped) return;
    const marked = this.#cy.$('.marked');
    if (marked.nonempty() && (!this.#inView(marked) || this.#cy.zoom() < 0.5)) this.#frame(marked, Math.max(0.9, this.#cy.zoom()));
  }

  /** @param {Pick<CollectionReturnValue, 'renderedBoundingBox'>} elements */
  #inView(elements) {
    const box = elements.renderedBoundingBox({ includeLabels: false });
    return box.x1 >= 0 && box.y1 >= 0 && box.x2 <= this.#cy.width() && box.y2 <= this.#cy.height();
  }

  #fit() {
    if (this.#cy.nodes().nonempty()) this.#frame(this.#cy.elements(), closestFit);
    this.#fitted = true;
  }

  /**
   * @param {CollectionReturnValue} elements
   * @param {number} closest
   */
  #frame(elements, closest) {
    const cy = this.#cy;
    const points = elements.nodes().union(elements.connectedNodes()).nodes().map((n) => n.position());
    const [xs, ys] = [points.map((p) => p.x), points.map((p) => p.y)];
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    const zoom = Math.max(cy.minZoom(), Math.min(closest, (cy.width() - 100) / (right - left), (cy.height() - 90) / (bottom - top)));
    cy.viewport({ zoom, pan: { x: (cy.width() - zoom * (left + right)) / 2, y: (cy.height() - zoom * (top + bottom)) / 2 - 8 } });
    this.#restyle();
  }

  /** @param {number} factor */
  #zoom(factor) {
    const cy = this.#cy;
    cy.zoom({ level: cy.zoom() * factor, renderedPosition: { x: cy.width() / 2, y: cy.height() / 2 } });
  }

  #restyle() {
    clearTimeout(this.#restyling);
    this.#cy.style(mapStyle(this.#cy.zoom()));
    placeLabels(this.#cy);
  }
}
