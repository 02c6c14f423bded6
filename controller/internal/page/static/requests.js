// Flow requests and the priority policy: their list, their details and their forms.
/** @import { FlowRequest, Priorities, Spec } from '../api.js' */
/** @import { Details } from './details.js' */
/** @import { Mesh } from './mesh.js' */
import { ask, get } from './client.js';
import { html, part, show } from './dom.js';
import { pathView } from './flows.js';
import { count, span } from './format.js';
import { select } from './selection.js';
import { attempt, facts, note, onButton, onSubmit, routerLink, routerLinks, table, tag } from './widgets.js';

/** @type {FlowRequest[] | undefined} */
let requests;
/** @type {Priorities | undefined} */
let priorities;

export async function readRequests() {
  [requests, priorities] = await Promise.all([get('requests'), get('priorities')]);
  const on = priorities.policy !== 'off';
  show(part('priority', HTMLElement), 'Priorities: ', html('b', {}, on ? priorities.policy.toUpperCase() : 'off'),
    on && html('small', {}, ` on ${count(priorities.routers, 'router')}`));
}

/** @param {FlowRequest} r */
const stateTag = (r) => tag(r.state === 'olsr' ? 'by OLSR' : r.state,
  /** @type {const} */ ({ active: 'good', partial: 'warn', olsr: 'warn', pending: undefined, scheduled: undefined, ended: undefined })[r.state]);

/** @type {(address: string, port?: number) => string} */
const withPort = (address, port) => (port ? `${address}:${port}` : address);

export function requestList() {
  if (!requests) return note('Loading…');
  if (requests.length === 0) return note('No requests. A request gives some traffic a path, a priority or several receivers.');
  return table(['Request', 'Kind', 'State'], requests.map((r) => ({
    picks: { kind: 'request', id: String(r.id) },
    cells: [
      `${r.id}: ${withPort(r.source, r.source_port)} → ${withPort(r.receivers[0], r.destination_port)}${r.receivers.length > 1 ? ` and ${r.receivers.length - 1} more` : ''}`,
      r.kind, stateTag(r),
    ],
  })));
}

/** @type {Record<string, string | undefined>} */
const choices = { hops: 'Fewest hops', etx: 'Lowest ETX', flows: 'Fewest other flows', load: 'Least load' };

/** @type {(mesh: Mesh, id: string) => Details | undefined} */
export function requestDetails(_, id) {
  const r = requests?.find((request) => String(request.id) === id);
  return r && {
    title: `Request ${r.id}`, marks: { path: r.links ?? [] }, action: html('button', { type: 'button', 'data-remove': r.id }, 'Remove'),
    body: [facts({
      State: html('span', {}, stateTag(r), r.why),
      Source: withPort(r.source, r.source_port),
      Receivers: r.receivers.map((address) => withPort(address, r.destination_port)).join(', '),
      Protocol: r.protocol,
      Kind: `${r.kind}, priority ${r.priority}${r.dscp ? `, DSCP ${r.dscp}` : ''}`,
      Choice: r.choice && (choices[r.choice] ?? r.choice),
      Path: pathView(r.links ?? []),
      'Copied at': !!r.branches?.length && routerLinks(r.branches),
      'Expected rate': r.rate,
      Start: r.start && new Date(r.start).toLocaleString(),
      Lasts: r.duration ? span(1000 * r.duration) : 'Until it is removed',
      'Asked by': r.by && routerLink(r.by),
    })],
  };
}

/**
 * The controller checks the values, so that its rules are the only ones.
 * @param {(name: string) => string} field
 * @returns {Spec}
 */
function spec(field) {
  const number = (/** @type {string} */ name, scale = 1) => (field(name) ? Math.ceil(scale * Number(field(name))) : undefined);
  return {
    source: field('source'), receivers: field('receivers').split(/[\s,]+/).filter(Boolean),
    protocol: field('protocol') || undefined, source_port: number('source_port'), destination_port: number('destination_port'),
    kind: field('kind'), choice: field('choice'), rate: field('rate') || undefined,
    after: number('after', 60), duration: number('duration', 60),
  };
}

const requestDialog = part('request-dialog', HTMLDialogElement);
part('new-request', HTMLButtonElement).addEventListener('click', () => requestDialog.showModal());
onSubmit(requestDialog, async (field) => {
  const added = /** @type {FlowRequest} */ (await ask('POST', 'requests', spec(field)));
  requests = [...(requests ?? []).filter((r) => r.id !== added.id), added];
  select({ kind: 'request', id: String(added.id) });
});
onButton('remove', (id) => attempt(part('details-error', HTMLElement), async () => {
  await ask('DELETE', `requests/${id}`);
  select();
}));

const priorityDialog = part('priority-dialog', HTMLDialogElement);
part('change-priority', HTMLButtonElement).addEventListener('click', () => {
  for (const input of priorityDialog.querySelectorAll('input')) input.checked = input.value === priorities?.policy;
  priorityDialog.showModal();
});
onSubmit(priorityDialog, (field) => ask('PUT', 'priorities', { policy: field('policy') }));
