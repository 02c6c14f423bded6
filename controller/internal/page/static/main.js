// Wires the page: reads the controller, and hands what it says to the panels.
/** @import { Mesh } from './mesh.js' */
import { readHistory } from './chart.js';
import { Unauthorized } from './client.js';
import { showDetails } from './details.js';
import { part, show } from './dom.js';
import { readEvents } from './events.js';
import { flowList } from './flows.js';
import { count, reason } from './format.js';
import { showFreshness, showSummary } from './freshness.js';
import { MeshMap } from './map.js';
import { matches, readMesh } from './mesh.js';
import { policyList, readPolicies } from './policies.js';
import { Poller } from './poll.js';
import { readQuarantine } from './quarantine.js';
import { readRequests, requestList } from './requests.js';
import { routerList } from './routers.js';
import { select, selected } from './selection.js';
import { currentTab, openTab } from './tabs.js';
import { askForToken } from './token.js';

const search = part('search', HTMLInputElement);
const map = window.cytoscape && new MeshMap(window.cytoscape);
part('no-map', HTMLElement).hidden = map !== undefined;

/** @type {{mesh?: Mesh, readAt: number, failure: string}} */
const reading = { readAt: 0, failure: '' };

const poller = new Poller(async () => {
  const before = reading.mesh;
  try {
    const mesh = await readMesh();
    const wanted = (/** @type {string} */ tab, /** @type {string} */ kind) => currentTab() === tab || selected()?.kind === kind;
    await Promise.all([
      readHistory(), readEvents(mesh), readQuarantine(mesh),
      wanted('requests', 'request') && readRequests(), wanted('policies', 'policy') && readPolicies(),
    ]);
    // After a restart, the same number is another flow.
    if (before && before.status.started !== mesh.status.started && selected()?.kind === 'flow') select();
    Object.assign(reading, { mesh, readAt: Date.now(), failure: '' });
    askForToken(false);
  } catch (error) {
    reading.failure = reason(error);
    if (error instanceof Unauthorized) askForToken(true);
  }
  showFreshness(reading, 0);
  if (reading.failure) return;
  render();
  if (!before) map?.reveal();
});

/** The routers that the search finds. One whose address is the whole text comes alone. */
function found() {
  const text = search.value.trim();
  const routers = text ? [...(reading.mesh?.routers.values() ?? [])].filter((r) => matches(r, text)) : [];
  const exact = routers.find((r) => r.id === text || r.addresses.includes(text));
  return (exact ? [exact] : routers).map((r) => r.id);
}

function render() {
  const { mesh } = reading;
  if (!mesh) return;
  const [text, routers, flows] = [search.value.trim(), found(), part('flows', HTMLElement)];
  showSummary(mesh);
  show(part('found', HTMLElement), text && count(routers.length, 'router'));
  show(flows, flowList(mesh, text, flows.matches(':hover, :has(:focus-visible)')));
  if (currentTab() === 'routers') show(part('routers', HTMLElement), routerList(mesh, text));
  show(part('requests', HTMLElement), requestList());
  show(part('policies', HTMLElement), policyList());
  const marks = showDetails(mesh);
  map?.show(mesh, marks ?? { routers });
}

search.addEventListener('input', () => { select(); render(); });
search.addEventListener('keydown', ({ key }) => {
  if (key !== 'Enter') return;
  const routers = found();
  if (routers.length === 1) select({ kind: 'router', id: routers[0] });
  else openTab('routers');
  map?.reveal();
});
addEventListener('keydown', (event) => {
  if (event.target instanceof HTMLInputElement || document.querySelector('dialog[open]')) return;
  if (event.key === 'Escape') select();
  if (event.key !== '/') return;
  event.preventDefault();
  search.focus();
  search.select();
});
// A click anywhere on a row follows its link.
addEventListener('click', ({ target }) => {
  if (!(target instanceof Element) || target.closest('a, button')) return;
  const row = target.closest('tr')?.getAttribute('data-key');
  if (row) location.hash = row;
});
addEventListener('hashchange', () => {
  render();
  if (selected()) map?.reveal();
});
addEventListener('tabchange', () => { render(); poller.now(); });
addEventListener('ordered', () => poller.now());
setInterval(() => document.hidden || showFreshness(reading, poller.waiting), 1000);
poller.now();
