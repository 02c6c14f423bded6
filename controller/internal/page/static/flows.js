// The list of measured flows, and the details of one.
/** @import { Stream } from '../api.js' */
/** @import { Details } from './details.js' */
/** @import { Mesh } from './mesh.js' */
import { since } from './client.js';
import { html } from './dom.js';
import { bytes, count, delay, rate, span } from './format.js';
import { maxStreams } from './mesh.js';
import { facts, note, routerLink, routerLinks, table } from './widgets.js';

/** @type {Record<Stream['kind'], string>} */
const kinds = { outbound: 'To the Internet', inbound: 'From the Internet', inside: 'Inside the mesh', request: 'Requested', policy: 'By policy' };

/** @param {Stream} s */
const name = (s) => `${s.source} → ${s.destination}`;

/** @param {Stream[]} streams */
export const flowTable = (streams) => table(['Flow', '>Rate', '>Delay'], streams.map((s) => ({
  picks: { kind: 'flow', id: String(s.id) }, cells: [name(s), rate(s.rate), delay(s.delay)],
})));

/**
 * The place of each flow in the list as last shown.
 * @type {Map<number, number>}
 */
let order = new Map();

/**
 * @param {Mesh} mesh
 * @param {string} search
 * @param {boolean} hold keeps the rows in their order, for a user who is about to pick one.
 */
export function flowList(mesh, search, hold) {
  const place = (/** @type {Stream} */ s) => (hold ? order.get(s.id) ?? order.size : 0);
  const streams = mesh.streams.toSorted((a, b) => place(a) - place(b));
  order = new Map(streams.map((s, i) => [s.id, i]));
  const found = streams.filter((s) => [name(s), ...s.links.flat()].some((text) => text.includes(search)));
  if (streams.length === 0) return note('No flows. Traffic shows here once it passes a connected router.');
  return html('div', {},
    found.length > 0 ? flowTable(found) : note('No flow matches the search.'),
    streams.length === maxStreams && note(`Only the ${maxStreams} fastest flows are listed and searched.`));
}

/**
 * Writes links as chains of routers: one for a plain path, and more where it branches.
 * @param {[string, string][]} links
 */
export function pathView(links) {
  /** @type {string[][]} */
  const chains = [];
  for (const [from, to] of links) {
    const chain = chains.find((c) => c.at(-1) === from);
    if (chain) chain.push(to);
    else chains.push([from, to]);
  }
  return links.length > 0 && html('div', { class: 'path' }, ...chains.map((chain) => html('div', {}, routerLinks(chain, ' → '))));
}

/** @type {(mesh: Mesh, id: string) => Details | undefined} */
export function flowDetails(mesh, id) {
  const s = mesh.streams.find((stream) => String(stream.id) === id);
  return s && {
    title: name(s), marks: { path: s.links },
    body: [facts({
      Kind: `${kinds[s.kind] ?? s.kind}, ${s.steered ? 'steered' : 'as OLSR routes it'}`,
      Path: pathView(s.links) || 'No link of the mesh',
      Gateway: s.gateway && routerLink(s.gateway),
      Rate: rate(s.rate),
      Delay: s.delay === undefined ? 'Not probed' : `${delay(s.delay)} one way`,
      Carried: `${bytes(s.bytes)} in ${span(since(s.since))}`,
      Moved: s.detours > 0 && `${count(s.detours, 'time')}, off a congested link`,
      Polled: `Every ${Number(s.interval.toFixed(1))} s`,
    })],
  };
}
