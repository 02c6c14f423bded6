// Pieces that several panels use.
/** @import { Child } from './dom.js' */
/** @import { Selection } from './selection.js' */
import { html, show } from './dom.js';
import { reason } from './format.js';
import { href, isSelected } from './selection.js';

/** @type {(selection: Selection, ...text: Child[]) => HTMLElement} */
export const link = (selection, ...text) => html('a', { href: href(selection) }, ...text);

/** @param {string} id */
export const routerLink = (id) => link({ kind: 'router', id }, id);

/** @type {(ids: string[], separator?: string) => HTMLElement} */
export const routerLinks = (ids, separator = ', ') =>
  html('span', {}, ...ids.flatMap((id, i) => [i > 0 && separator, routerLink(id)]));

/** @type {(text: string, tone?: 'bad' | 'warn' | 'good') => HTMLElement} */
export const tag = (text, tone) => html('span', { class: `tag ${tone ?? ''}` }, text);

/** @param {Child[]} text */
export const note = (...text) => html('p', { class: 'note' }, ...text);

/**
 * A list of names and values. One without a value is left out.
 * @param {Record<string, Child>} entries
 */
export const facts = (entries) => html('dl', {}, ...Object.entries(entries).flatMap(
  ([name, value]) => (value ? [html('dt', {}, name), html('dd', {}, value)] : [])));

/** @typedef {{cells: Child[], picks?: Selection}} Row The first cell of a row that picks something is a link to it. */

/**
 * @param {string[]} headings one that starts with ">" is that of a column of numbers.
 * @param {Row[]} rows
 */
export function table(headings, rows) {
  const align = headings.map((h) => h.startsWith('>') && 'number');
  return html('table', {},
    html('thead', {}, html('tr', {}, ...headings.map((h, i) => html('th', { class: align[i], scope: 'col' }, h.replace('>', ''))))),
    html('tbody', {}, ...rows.map(({ cells, picks }) =>
      html('tr', { 'data-key': picks && href(picks), 'aria-current': picks && isSelected(picks) && 'true' },
        ...cells.map((cell, i) => html('td', { class: align[i] }, picks && i === 0 ? link(picks, cell) : cell))))));
}

/**
 * Carries out an order, once at a time, and shows why if it fails.
 * @param {HTMLElement} output
 * @param {() => Promise<unknown>} order
 */
export async function attempt(output, order) {
  if (output.ariaBusy) return;
  output.ariaBusy = 'true';
  show(output);
  try {
    await order();
  } catch (error) {
    show(output, reason(error));
  } finally {
    output.ariaBusy = null;
    dispatchEvent(new Event('ordered'));
  }
}

/**
 * Has a dialog's form give an order. A refusal leaves the dialog open, with what was typed.
 * @param {HTMLDialogElement} dialog
 * @param {(field: (name: string) => string) => Promise<unknown>} order
 */
export function onSubmit(dialog, order) {
  const form = /** @type {HTMLFormElement} */ (dialog.querySelector('form'));
  const output = /** @type {HTMLElement} */ (dialog.querySelector('.error'));
  dialog.querySelector('.cancel')?.addEventListener('click', () => dialog.close());
  dialog.addEventListener('close', () => show(output));
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    attempt(output, async () => {
      await order((name) => String(new FormData(form).get(name) ?? '').trim());
      form.reset();
      dialog.close();
    });
  });
}

/**
 * Handles the buttons with a data-ACTION attribute, which come and go with the data.
 * @param {string} action
 * @param {(value: string) => void} handle
 */
export function onButton(action, handle) {
  document.addEventListener('click', ({ target }) => {
    const value = target instanceof HTMLButtonElement ? target.getAttribute(`data-${action}`) : null;
    if (value !== null) handle(value);
  });
}
