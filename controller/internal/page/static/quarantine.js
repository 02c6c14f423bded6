// Puts a router in quarantine, and releases it.
/** @import { Quarantine, Router } from '../api.js' */
/** @import { Mesh } from './mesh.js' */
import { ask, get, since } from './client.js';
import { html, part, show } from './dom.js';
import { span } from './format.js';
import { attempt, facts, onButton, onSubmit, routerLinks } from './widgets.js';

const dialog = part('quarantine-dialog', HTMLDialogElement);

/** @type {Quarantine[]} */
let quarantined = [];
let target = '';

/** @param {Mesh} mesh */
export async function readQuarantine(mesh) {
  quarantined = [...mesh.routers.values()].some((r) => r.quarantined) ? await get('quarantine') : [];
}

/** @param {Router} router */
const orderFor = (router) => quarantined.find((q) => q.node === router.id || router.addresses.includes(q.node));

/** @param {Router} router */
export const quarantineButton = (router) => (router.quarantined
  ? html('button', { type: 'button', 'data-release': orderFor(router)?.node ?? router.id }, 'Release')
  : html('button', { type: 'button', 'data-quarantine': router.id }, 'Quarantine…'));

/** @param {Router} router */
export function quarantineFacts(router) {
  const q = orderFor(router);
  return q && html('div', { class: 'callout' }, facts({
    Quarantined: q.since && `${span(since(q.since))} ago`,
    Reason: q.reason,
    'Dropped by': q.guards?.length ? routerLinks(q.guards) : 'no neighbour',
    'Still relayed by': !!q.unguarded?.length && routerLinks(q.unguarded),
  }));
}

onButton('quarantine', (node) => {
  target = node;
  show(part('quarantine-node', HTMLElement), node);
  dialog.showModal();
});
onSubmit(dialog, (field) => ask('POST', 'quarantine', { node: target, reason: field('reason') }));
onButton('release', (node) => attempt(part('details-error', HTMLElement), () => ask('DELETE', `quarantine/${encodeURIComponent(node)}`)));
