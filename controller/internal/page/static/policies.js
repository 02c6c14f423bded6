// The policy paths and their state. They are changed in their file, not here.
/** @import { Documents, Policy } from '../api.js' */
/** @import { Details } from './details.js' */
/** @import { Mesh } from './mesh.js' */
import { get, since } from './client.js';
import { html } from './dom.js';
import { span } from './format.js';
import { routerAt } from './mesh.js';
import { facts, note, routerLinks, table, tag } from './widgets.js';

/** @type {Documents['policies'] | undefined} */
let latest;

export async function readPolicies() {
  latest = await get('policies');
}

/** @param {Policy} p */
const stateTag = (p) => tag(p.state, /** @type {const} */ ({ active: 'good', changing: undefined, waiting: 'warn', refused: 'bad' })[p.state]);

export function policyList() {
  if (!latest) return note('Loading…');
  if (!latest.file) return note('The controller has no policy file. Name one under "policies" in its settings.');
  return html('div', {},
    latest.error && html('p', { class: 'callout' }, `The file was not taken, so the policies stay as they were. ${latest.error}`),
    latest.policies.length > 0 && table(['Policy', 'Traffic', 'State'], latest.policies.map((p) => ({
      picks: { kind: 'policy', id: p.name }, cells: [p.name, `${p.source} → ${p.destination}`, stateTag(p)],
    }))),
    note(`To change the policies, edit ${latest.file}.`));
}

/** @type {(mesh: Mesh, name: string) => Details | undefined} */
export function policyDetails(mesh, name) {
  const p = latest?.policies.find((policy) => policy.name === name);
  if (!p) return undefined;
  const path = p.path.map((address) => routerAt(mesh, address));
  return {
    title: `Policy ${p.name}`, marks: { path: path.slice(1).map((to, i) => [path[i], to]) },
    body: [facts({
      State: html('span', {}, stateTag(p), p.since && `for ${span(since(p.since))}`),
      Why: p.reason,
      Source: `${p.source}${p.source_ports ? `, ports ${p.source_ports.join(' ')}` : ''}`,
      Destination: `${p.destination}${p.ports ? `, ports ${p.ports.join(' ')}` : ''}`,
      Protocol: p.protocol,
      Path: routerLinks(path, ' → '),
      Alias: p.alias,
      Line: !!p.line && String(p.line),
    })],
  };
}
