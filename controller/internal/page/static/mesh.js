// One reading of the mesh, and the words for what is in it.
/** @import { Link, Router, Status, Stream } from '../api.js' */
import { get } from './client.js';
import { byAddress } from './format.js';

export const maxStreams = 200;

/** At this ETX, half of the exchanges over a link fail. */
const poorETX = 2;

/**
 * Both directions of a link, with the worse figure of the two.
 * @typedef {object} Pair
 * @property {string} id
 * @property {[string, string]} ends
 * @property {Link[]} ways
 * @property {number} etx
 * @property {number} rate both ways together
 * @property {number} load
 * @property {'down' | 'congested' | 'weak' | 'poor' | 'up'} state
 */

/**
 * @typedef {object} Mesh
 * @property {Status} status
 * @property {Map<string, Router>} routers
 * @property {Map<string, Pair>} pairs
 * @property {Stream[]} streams
 */

/** @param {readonly [string, string]} ends */
export const pairID = (ends) => ends.toSorted(byAddress).join('-');

/** @param {Link[]} ways */
function pair(ways) {
  const ends = /** @type {[string, string]} */ ([ways[0].from, ways[0].to].sort(byAddress));
  const etx = Math.max(...ways.map((w) => w.etx));
  /** @type {Pair['state']} */
  let state = etx >= poorETX ? 'poor' : 'up';
  if (ways.some((w) => w.weak)) state = 'weak';
  if (ways.some((w) => w.congested)) state = 'congested';
  if (ways.some((w) => !w.up)) state = 'down';
  return {
    id: pairID(ends), ends, ways, etx, state,
    rate: ways.reduce((sum, w) => sum + w.rate, 0), load: Math.max(...ways.map((w) => w.load)),
  };
}

/** @returns {Promise<Mesh>} */
export async function readMesh() {
  // While the controller is away or wants its token, one request a round is enough.
  const status = await get('status');
  const [nodes, links, streams] = await Promise.all([get('nodes'), get('links'), get('traffic', maxStreams)]);
  const routers = new Map(nodes.sort((a, b) => byAddress(a.id, b.id)).map((n) => [n.id, n]));
  /** @type {Map<string, Link[]>} */
  const ways = new Map();
  // The topology may have changed between two of the answers.
  for (const link of links.filter((l) => routers.has(l.from) && routers.has(l.to))) {
    const id = pairID([link.from, link.to]);
    ways.set(id, [...(ways.get(id) ?? []), link]);
  }
  return { status, routers, streams, pairs: new Map([...ways].map(([id, both]) => [id, pair(both)])) };
}

/** @type {Record<Router['state'], string>} */
export const modes = { connected: 'hybrid, SDN', slow: 'hybrid, slow', away: 'hybrid, out of touch', legacy: 'legacy' };

/** @param {Router} router */
export const troubles = (router) => [
  ...(router.quarantined ? ['quarantined'] : []),
  ...(router.low_battery ? ['low battery'] : []),
];

/**
 * Whether a router has an address, network or property with that text in it.
 * @param {Router} router
 * @param {string} text
 */
export function matches(router, text) {
  const words = [router.id, ...router.addresses, ...router.networks, modes[router.state], ...troubles(router), router.gateway ? 'gateway' : ''];
  return words.some((word) => word.toLowerCase().includes(text.toLowerCase()));
}

/**
 * Returns the id of the router that has an address, or else the address.
 * @param {Mesh} mesh
 * @param {string} address
 */
export const routerAt = (mesh, address) => [...mesh.routers.values()].find((r) => r.addresses.includes(address))?.id ?? address;
