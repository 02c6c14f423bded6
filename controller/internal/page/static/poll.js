// Repeats a round of requests while the tab is visible.
import { bytesReceived } from './client.js';

const shortestPause = 2000;
const longestPause = 15_000;
/** Rounds are spaced so as to take 400 kbit/s at most, since the answers may cross the mesh. */
const bytesPerMillisecond = 50;

export class Poller {
  #round;
  #timer = 0;
  #running = false;
  #again = false;
  #due = Date.now();

  /** @param {() => Promise<void>} round */
  constructor(round) {
    this.#round = round;
    document.addEventListener('visibilitychange', () => this.now());
  }

  /** The milliseconds for which the round in progress has been waiting. */
  get waiting() {
    return this.#running ? Date.now() - this.#due : 0;
  }

  /** Starts a round at once, or after the one in progress. */
  async now() {
    clearTimeout(this.#timer);
    this.#again = this.#running;
    if (this.#running || document.hidden) return;
    const before = bytesReceived();
    this.#running = true;
    this.#due = Date.now();
    try {
      await this.#round();
    } finally {
      this.#running = false;
      const pause = Math.min(longestPause, Math.max(shortestPause, (bytesReceived() - before) / bytesPerMillisecond));
      this.#timer = setTimeout(() => this.now(), this.#again ? 0 : pause);
    }
  }
}
