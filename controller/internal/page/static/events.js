// The controller's latest log lines.
/** @import { LogEvent } from '../api.js' */
/** @import { Mesh } from './mesh.js' */
import { get } from './client.js';
import { html, part, show } from './dom.js';
import { clock } from './format.js';
import { routerLink, tag } from './widgets.js';

const maxEvents = 100;

/** @type {LogEvent[]} */
let events = [];

/** @param {Mesh} mesh */
export async function readEvents(mesh) {
  const [latest] = await get('events', 1);
  if (latest?.time !== events.at(-1)?.time) events = await get('events', maxEvents);
  show(part('events', HTMLElement), ...events.toReversed().map((e) => html('li', { 'data-key': `${e.serial} ${e.time}` },
    html('time', { datetime: e.time, title: new Date(e.time).toLocaleString() }, clock(e.time)),
    html('span', {},
      e.level !== 'info' && tag(e.level, e.level === 'warning' ? 'warn' : 'bad'), e.message,
      ...Object.entries(e.fields).map(([name, value]) =>
        html('small', {}, ` ${name}=`, mesh.routers.has(value) ? routerLink(value) : value))))));
}
