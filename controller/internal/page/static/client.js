// Talks to the controller's API.
/** @import { Documents } from '../api.js' */

/** A request is given up after this many milliseconds. The controller does the same. */
const patience = 10_000;

/** The controller wants its token, or another one. */
export class Unauthorized extends Error {}

let token = '';
let received = 0;
let clockAhead = 0;
try {
  token = sessionStorage.getItem('token') ?? '';
} catch {
  // The browser forbids storage.
}

/** @param {string} value is kept until the tab closes. */
export function setToken(value) {
  token = value;
  try {
    sessionStorage.setItem('token', value);
  } catch {
    // It then lasts until a reload.
  }
}

/** The bytes of all answers so far. */
export const bytesReceived = () => received;

/** @param {string} time is compared with the controller's clock, since a mesh's clocks are often wrong. */
export const since = (time) => Date.now() + clockAhead - Date.parse(time);

/**
 * @param {'GET' | 'POST' | 'PUT' | 'DELETE'} method
 * @param {string} route
 * @param {object} [body]
 * @returns {Promise<unknown>}
 */
export async function ask(method, route, body) {
  const headers = new Headers();
  if (token) headers.set('Authorization', `Bearer ${token}`);
  if (body) headers.set('Content-Type', 'application/json');
  let response, text;
  try {
    // The path is relative, so that a proxy can put the page under a prefix.
    response = await fetch(`api/v1/${route}`, {
      method, headers, body: JSON.stringify(body), cache: 'no-store', signal: AbortSignal.timeout(patience),
    });
    text = await response.text();
  } catch {
    throw new Error(`The controller does not answer.${method === 'GET' ? '' : ' It may still have carried this out.'}`);
  }
  received += text.length;
  clockAhead = Date.parse(response.headers.get('Date') ?? '') + 500 - Date.now() || 0; // the header has whole seconds
  if (response.status === 401) throw new Unauthorized('The controller wants its token.');
  if (!response.headers.get('Content-Type')?.startsWith('application/json')) {
    throw new Error(`The controller does not answer. A proxy says: HTTP ${response.status}, ${text.slice(0, 200).trim()}`);
  }
  const document = JSON.parse(text);
  if (!response.ok) throw new Error(document.error ?? `HTTP ${response.status}`);
  return document;
}

/**
 * @template {keyof Documents} Route
 * @param {Route} route
 * @param {number} [limit]
 */
export function get(route, limit) {
  return /** @type {Promise<Documents[Route]>} */ (ask('GET', limit ? `${route}?limit=${limit}` : route));
}
