// The header's summary, the controller's warnings, and the warning that what the page shows is old.
/** @import { Mesh } from './mesh.js' */
import { since } from './client.js';
import { html, part, show } from './dom.js';
import { clock, count, rate, span } from './format.js';
import { link, routerLink, tag } from './widgets.js';

/** Past these ages, in milliseconds, an answer is late and a topology is old. */
const lateAnswer = 4000;
const oldTopology = 60_000;

/** @param {Mesh} mesh */
export function showSummary({ status, pairs }) {
  const inState = (/** @type {string} */ state, /** @type {'bad' | 'warn'} */ tone) => {
    const n = [...pairs.values()].filter((p) => p.state === state).length;
    return n > 0 && link({ kind: 'links', id: state }, tag(`${n} ${state}`, tone));
  };
  show(part('summary', HTMLElement),
    html('li', {}, html('b', {}, count(status.nodes, 'router')), `, ${status.connected} connected`),
    html('li', {}, html('b', {}, count(status.links, 'link')), ' ', inState('down', 'bad'), inState('congested', 'bad'), inState('weak', 'warn')),
    html('li', {}, html('b', {}, count(status.gateways.length, 'gateway')), `, ${rate(status.gateways.reduce((sum, g) => sum + g.inbound + g.outbound, 0))}`),
    html('li', { class: 'version' }, `${status.version}, up ${span(since(status.started))}`));
  const warnings = [
    ...status.gateways.filter((g) => g.why).map((g) => html('li', {}, 'Gateway ', routerLink(g.id), ` is not used: ${g.why}`)),
    ...(status.warnings ?? []).map((text) => html('li', {}, 'Warning: ', text)),
    ...(status.topology_notes ?? []).map((text) => html('li', {}, 'In the topology, ', text)),
  ];
  show(part('warnings', HTMLElement), ...warnings);
  part('warnings', HTMLElement).hidden = warnings.length === 0;
}

/** @param {Mesh} mesh */
function topologyWarning({ status: { topology } }) {
  if (!topology.updated) return `The controller has no topology from ${topology.source}, so all traffic goes by OLSR. ${topology.error ?? ''}`;
  if (!topology.error && since(topology.updated) < oldTopology) return '';
  return `The topology is stale: the controller last read it at ${clock(topology.updated)}. ${topology.error ?? ''}`;
}

/**
 * @param {{mesh?: Mesh, readAt: number, failure: string}} reading
 * @param {number} waiting the milliseconds for which an answer has been due.
 */
export function showFreshness({ mesh, readAt, failure }, waiting) {
  const silence = failure || (waiting > lateAnswer ? 'The controller does not answer.' : '');
  const warning = silence ? `${silence}${mesh ? `\nWhat you see is from ${clock(readAt)}.` : ''}` : mesh && topologyWarning(mesh);
  const banner = part('banner', HTMLElement);
  show(banner, warning);
  banner.hidden = !warning;
  document.body.classList.toggle('stale', silence !== '');
  let state = warning ? tag('old topology', 'warn') : tag('live', 'good');
  if (silence) state = tag(mesh ? `stale for ${span(Date.now() - readAt)}` : 'no data', 'bad');
  else if (!mesh) state = tag('loading');
  show(part('freshness', HTMLElement), state);
}
