// What the user has picked. It lives in the address, so links, bookmarks and the Back button all work.

const kinds = /** @type {const} */ (['router', 'link', 'links', 'flow', 'request', 'policy']);

/** @typedef {{kind: typeof kinds[number], id: string}} Selection */

/** @returns {Selection | undefined} */
export function selected() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const kind = kinds.find((k) => fields.has(k));
  return kind && { kind, id: fields.get(kind) ?? '' };
}

/** @param {Selection} selection */
export const href = ({ kind, id }) => `#${new URLSearchParams({ [kind]: id })}`;

/** @param {Selection} [selection] */
export function select(selection) {
  if (selection || selected()) location.hash = selection ? href(selection) : 'none';
}

/** @param {Selection} selection */
export const isSelected = (selection) => location.hash === href(selection);
