// The gateways' load over time.
/** @import { GatewayRate, Sample } from '../api.js' */
import { get } from './client.js';
import { html, part, show, svg } from './dom.js';
import { byAddress, clock, count, rate } from './format.js';
import { routerLink } from './widgets.js';

/** The controller takes a sample about this often, in milliseconds, and keeps this many. */
const sampleEvery = 2000;
const maxSamples = 900;
/** style.css has a colour and a dash pattern for each. */
const maxLines = 6;
const margin = { left: 74, right: 8, top: 10, bottom: 20 };

const plot = part('plot', SVGSVGElement);
const direction = part('direction', HTMLSelectElement);
const period = part('period', HTMLSelectElement);

/** @type {(Sample & {at: number})[]} */
let samples = [];
let readAt = 0;
/** @type {number | undefined} */
let pointerX;

/** Fetches the samples that are new since the last call. */
export async function readHistory() {
  const began = Date.now();
  const fresh = (await get('history', Math.min(maxSamples, Math.ceil(Math.abs(began - readAt) / sampleEvery) + 1)))
    .map((s) => ({ ...s, at: Date.parse(s.time) }));
  readAt = began;
  samples = [...samples.filter((s) => s.at < (fresh[0]?.at ?? Infinity)), ...fresh].slice(-maxSamples);
  draw();
}

/** @param {GatewayRate | undefined} g */
const load = (g) => (g ? (direction.value === 'inbound' ? 0 : g.outbound) + (direction.value === 'outbound' ? 0 : g.inbound) : 0);

/** @param {number} value is rounded up to a number whose half is round too. */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((n) => n * power >= value) ?? 10);
}

function draw() {
  const { width, height } = plot.getBoundingClientRect();
  const [length, end] = [1000 * Number(period.value), samples.at(-1)?.at ?? 0];
  const visible = samples.filter((s) => s.at >= end - length);
  /** @type {Map<string, number>} */
  const peaks = new Map();
  for (const g of visible.flatMap((s) => s.gateways)) peaks.set(g.id, Math.max(peaks.get(g.id) ?? 0, load(g)));
  if (peaks.size === 0) {
    show(plot, svg('text', { x: '50%', y: '50%', 'text-anchor': 'middle' }, 'No router announces a default route.'));
    show(part('series', HTMLElement));
    return;
  }
  const ids = [...peaks].sort((a, b) => b[1] - a[1]).slice(0, maxLines).map(([id]) => id).sort(byAddress);
  const top = ceiling(Math.max(10_000, ...peaks.values()));
  const x = (/** @type {number} */ at) => margin.left + (width - margin.left - margin.right) * (1 - (end - at) / length);
  const y = (/** @type {number} */ value) => margin.top + (height - margin.top - margin.bottom) * (1 - value / top);
  const of = (/** @type {Sample} */ s, /** @type {string} */ id) => load(s.gateways.find((g) => g.id === id));
  // A gap in the samples, as from a restart, is a gap in the line.
  const line = (/** @type {string} */ id) => visible.map((s, i) =>
    `${i > 0 && s.at - visible[i - 1].at < 3 * sampleEvery ? 'L' : 'M'}${x(s.at).toFixed(1)} ${y(of(s, id)).toFixed(1)}`).join('');
  const pointed = visible.find((s) => x(s.at) >= (pointerX ?? Infinity));
  const read = pointed ?? visible[visible.length - 1];

  show(plot,
    ...[0, top / 2, top].flatMap((value) => [
      svg('line', { x1: margin.left, x2: x(end), y1: y(value), y2: y(value) }),
      svg('text', { x: margin.left - 6, y: y(value) + 4, 'text-anchor': 'end' }, rate(value)),
    ]),
    ...['start', 'middle', 'end'].map((anchor, i) => {
      const at = end - length * (1 - i / 2);
      return svg('text', { x: x(at), y: height - 4, 'text-anchor': anchor }, clock(at));
    }),
    ...ids.map((id, i) => svg('path', { class: `series series-${i}`, d: line(id) })),
    pointed && svg('line', { class: 'cursor', x1: x(pointed.at), x2: x(pointed.at), y1: y(0), y2: y(top) }));
  show(part('series', HTMLElement),
    ...ids.map((id, i) => html('li', { 'data-key': id },
      svg('svg', { viewBox: '0 0 24 8', 'aria-hidden': 'true' }, svg('path', { class: `series series-${i}`, d: 'M0 4H24' })),
      routerLink(id), html('span', {}, rate(of(read, id))))),
    peaks.size > ids.length && html('li', {}, `and ${count(peaks.size - ids.length, 'quieter gateway')}`),
    pointed && html('li', {}, `at ${clock(pointed.at)}`));
}

plot.addEventListener('pointermove', (event) => { pointerX = event.clientX - plot.getBoundingClientRect().left; draw(); });
plot.addEventListener('pointerleave', () => { pointerX = undefined; draw(); });
for (const choice of [direction, period]) choice.addEventListener('change', draw);
new ResizeObserver(draw).observe(plot);
