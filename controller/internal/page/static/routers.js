// The list of routers, and the details of a router or a link.
/** @import { Gateway, Report, Router } from '../api.js' */
/** @import { Details } from './details.js' */
/** @import { Mesh, Pair } from './mesh.js' */
import { since } from './client.js';
import { html } from './dom.js';
import { flowTable } from './flows.js';
import { count, percent, rate, span } from './format.js';
import { matches, modes, pairID, troubles } from './mesh.js';
import { quarantineButton, quarantineFacts } from './quarantine.js';
import { facts, note, routerLinks, table, tag } from './widgets.js';

/** @param {Router} r */
const routerTags = (r) => html('span', {},
  tag(modes[r.state], /** @type {const} */ ({ connected: 'good', slow: 'warn', away: 'bad', legacy: undefined })[r.state]),
  r.gateway && tag('gateway'), ...troubles(r).map((text) => tag(text, 'bad')));

/** @param {Gateway} g */
const uplinkFacts = (g) => ({
  Uplink: html('span', {},
    g.state === 'up' ? tag('up', 'good') : g.state === 'down' ? tag('down', 'bad') : tag('untested'),
    `${rate(g.inbound)} in, ${rate(g.outbound)} out, ${count(g.flows, 'flow')}${g.suspect ? '; lost by a neighbour' : ''}`),
  'Not used': g.why,
  Capacity: g.capacity > 0 && (g.capacity_is_rate ? rate(g.capacity) : `weight ${g.capacity}`),
});

/** @param {Pair} p */
const linkTag = (p) => tag(p.state, /** @type {const} */ ({ down: 'bad', congested: 'bad', weak: 'warn', poor: 'warn', up: undefined })[p.state]);

/** @type {(mesh: Mesh, search: string) => HTMLElement} */
export function routerList(mesh, search) {
  const found = [...mesh.routers.values()].filter((r) => matches(r, search));
  if (found.length === 0) return note(search ? 'No router matches the search.' : 'The controller knows no router.');
  return table(['Router', 'State', '>Rules', '>CPU'], found.map((r) => ({
    picks: { kind: 'router', id: r.id },
    cells: [r.id, routerTags(r), r.table_size ? String(r.rules) : '–', r.report ? `${r.report.cpu}%` : '–'],
  })));
}

/** @param {Report} report */
const reportView = (report) => html('section', {},
  html('h3', {}, `Report, ${span(since(report.received))} old`),
  facts({ CPU: `${report.cpu}%`, Memory: `${report.memory}%`, Battery: report.battery !== undefined && `${report.battery}%` }),
  table(['Radio', '>In', '>Out', '>Capacity', '>Drops', '>Errors'], report.radios.map((r) => ({
    cells: [String((r.port - 1) / 2), rate(r.rx_rate), rate(r.tx_rate), r.capacity ? rate(r.capacity) : '–', String(r.drops), String(r.errors)],
  }))));

/** @type {(mesh: Mesh, on: (ends: [string, string]) => boolean) => HTMLElement | false} */
function flowsOver(mesh, on) {
  const streams = mesh.streams.filter((s) => s.links.some(on));
  return streams.length > 0 && html('section', { 'data-key': 'flows' }, html('h3', {}, 'Fastest flows'), flowTable(streams.slice(0, 10)));
}

/** @type {(mesh: Mesh, id: string) => Details | undefined} */
export function routerDetails(mesh, id) {
  const r = mesh.routers.get(id);
  if (!r) return undefined;
  const gateway = mesh.status.gateways.find((g) => g.id === id);
  const pairs = [...mesh.pairs.values()].filter((p) => p.ends.includes(id));
  return {
    title: `Router ${id}`, action: quarantineButton(r), marks: { routers: [id] },
    body: [
      quarantineFacts(r),
      facts({
        State: routerTags(r),
        Mode: r.state === 'away' && 'Emergency, unless it has another controller',
        Addresses: r.addresses.length > 1 && r.addresses.join(', '),
        Announces: r.networks.join(', '),
        Rules: r.table_size > 0 && `${r.rules} of ${r.table_size}`,
        ...(gateway && uplinkFacts(gateway)),
      }),
      r.report && reportView(r.report),
      pairs.length === 0 ? note('The topology has no link to it.') : table(['Link to', 'State', '>ETX', '>Traffic'], pairs.map((p) => ({
        picks: { kind: 'link', id: p.id },
        cells: [p.ends.find((end) => end !== id), linkTag(p), p.etx.toFixed(2), rate(p.rate)],
      }))),
      flowsOver(mesh, (ends) => ends.includes(id)),
    ],
  };
}

/** @type {(mesh: Mesh, id: string) => Details | undefined} */
export function linkDetails(mesh, id) {
  const p = mesh.pairs.get(id);
  if (!p) return undefined;
  /** @type {(name: string, value: (way: Pair['ways'][number]) => string | 0 | undefined) => {cells: string[]}[]} */
  const row = (name, value) => (p.ways.some(value) ? [{ cells: [name, ...p.ways.map((w) => value(w) || '–')] }] : []);
  return {
    title: `Link ${p.ends.join(' – ')}`, marks: { links: [id] },
    body: [
      facts({ State: linkTag(p), Between: routerLinks(p.ends, ' and ') }),
      table(['Sent by', ...p.ways.map((w) => `>${w.from}`)], [
        row('ETX', (w) => w.etx.toFixed(2)),
        row('Traffic', (w) => rate(w.rate)),
        row('Flows', (w) => String(w.flows)),
        row('Capacity', (w) => w.capacity && rate(w.capacity)),
        row('Load of link or radio', (w) => w.capacity && percent(w.load)),
        row('Radio bit rate', (w) => w.bit_rate && rate(w.bit_rate)),
        row('Hears the other at', (w) => w.signal && `${w.signal} dBm`),
      ].flat()),
      flowsOver(mesh, (ends) => pairID(ends) === id),
    ],
  };
}

/** @type {(mesh: Mesh, state: string) => Details} */
export function linksInState(mesh, state) {
  const pairs = [...mesh.pairs.values()].filter((p) => p.state === state);
  return {
    title: `Links that are ${state}`, marks: { links: pairs.map((p) => p.id), routers: pairs.flatMap((p) => p.ends) },
    body: [pairs.length === 0 ? note('None now.') : table(['Link', '>ETX', '>Traffic'], pairs.map((p) => ({
      picks: { kind: 'link', id: p.id }, cells: [p.ends.join(' – '), p.etx.toFixed(2), rate(p.rate)],
    })))],
  };
}
