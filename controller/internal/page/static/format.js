// Numbers and times for a person to read.

/**
 * @param {number} value
 * @param {string} unit
 */
function scaled(value, unit) {
  const prefixes = ['', 'k', 'M', 'G', 'T'];
  let step = 0;
  for (; value >= 999.5 && step < prefixes.length - 1; step++) value /= 1000;
  return `${step ? Number(value.toPrecision(3)) : Math.round(value)}\u00a0${prefixes[step]}${unit}`;
}

/** @param {number} bitsPerSecond */
export const rate = (bitsPerSecond) => scaled(bitsPerSecond, 'bit/s');

/** @param {number} count */
export const bytes = (count) => scaled(count, 'B');

/** @param {number} fraction */
export const percent = (fraction) => `${Math.round(100 * fraction)}%`;

/** @param {number | undefined} seconds */
export const delay = (seconds) => (seconds === undefined ? '–' : `${(1000 * seconds).toFixed(seconds < 0.1 ? 1 : 0)}\u00a0ms`);

/** @param {number} milliseconds */
export function span(milliseconds) {
  const s = Math.max(0, Math.round(milliseconds / 1000));
  if (s < 120) return `${s}\u00a0s`;
  if (s < 7200) return `${Math.round(s / 60)}\u00a0min`;
  return s < 172800 ? `${Math.round(s / 3600)}\u00a0h` : `${Math.round(s / 86400)}\u00a0days`;
}

const timeOfDay = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });

/** @param {string | number} time */
export const clock = (time) => timeOfDay.format(new Date(time));

/** @type {(n: number, noun: string) => string} */
export const count = (n, noun) => `${n} ${noun}${n === 1 ? '' : 's'}`;

/** Orders addresses by their numbers. */
export const byAddress = new Intl.Collator('en', { numeric: true }).compare;

/** @param {unknown} error */
export const reason = (error) => (error instanceof Error ? error.message : String(error));
