// The panel for what is picked.
/** @import { Child } from './dom.js' */
/** @import { Marks } from './map.js' */
/** @import { Mesh } from './mesh.js' */
import { html, part, show } from './dom.js';
import { flowDetails } from './flows.js';
import { policyDetails } from './policies.js';
import { requestDetails } from './requests.js';
import { linkDetails, linksInState, routerDetails } from './routers.js';
import { href, select, selected } from './selection.js';
import { note, onButton } from './widgets.js';

/** @typedef {{title: string, body: Child[], marks: Marks, action?: HTMLElement}} Details */

const views = { router: routerDetails, link: linkDetails, links: linksInState, flow: flowDetails, request: requestDetails, policy: policyDetails };

/**
 * Returns what the map should mark, if anything is picked.
 * @param {Mesh} mesh
 */
export function showDetails(mesh) {
  const selection = selected();
  const details = selection && views[selection.kind](mesh, selection.id);
  show(part('details-head', HTMLElement),
    html('h2', {}, details?.title ?? 'Details'), details?.action,
    selection && html('button', { type: 'button', 'data-key': 'close', 'data-close': '', 'aria-label': 'Close the details' }, '×'));
  const absent = selection ? `The controller does not list this ${selection.kind} now.` : 'Pick a router or a link on the map, or a flow to see its path.';
  show(part('details', HTMLElement), html('div', { 'data-key': selection && href(selection) }, ...(details?.body ?? [note(absent)])));
  part('details-panel', HTMLElement).classList.toggle('picked', selection !== undefined);
  return details?.marks;
}

onButton('close', () => select());
addEventListener('hashchange', () => {
  show(part('details-error', HTMLElement));
  part('details', HTMLElement).scrollTop = 0;
});
