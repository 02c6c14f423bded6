// Asks for the token that the API wants of clients off loopback.
import { Unauthorized, get, setToken } from './client.js';
import { part } from './dom.js';
import { onSubmit } from './widgets.js';

const dialog = part('token-dialog', HTMLDialogElement);

/** @param {boolean} needed */
export function askForToken(needed) {
  if (!needed) dialog.close();
  else if (!dialog.open) dialog.showModal();
}

onSubmit(dialog, async (field) => {
  if (!/^[!-~]+$/.test(field('token'))) throw new Error('A token is one word of ASCII characters.');
  setToken(field('token'));
  try {
    await get('status');
  } catch (error) {
    throw error instanceof Unauthorized ? new Error('That is not the token, or the controller has no token_file.') : error;
  }
});
