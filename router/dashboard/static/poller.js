// Repeats a request: one at a time, slower after a failure, and never in a hidden tab.

const LONGEST_PAUSE = 30_000;
const FIRST_RETRY = 2_000;

export class Poller {
  #options;
  #timer;
  #request;
  #failures = 0;
  #stopped = false;

  /** `every()` gives the pause in milliseconds. `load(signal)` asks; `show` and `fail` get the outcome. */
  constructor(options) {
    this.#options = options;
  }

  /** Ask now. A response that is still on its way is dropped, as it may be to an older request. */
  async refresh() {
    this.pause();
    if (this.#stopped || document.hidden) return;
    const { load, show, fail, every } = this.#options;
    const { signal } = (this.#request = new AbortController());
    const [outcome] = await Promise.allSettled([load(signal)]);
    if (signal.aborted) return;
    const worked = outcome.status === "fulfilled";
    this.#failures = worked ? 0 : this.#failures + 1;
    try {
      if (worked) show(outcome.value);
      else fail(outcome.reason);
    } finally {
      const pause = worked ? every() : Math.min(FIRST_RETRY * 2 ** (this.#failures - 1), LONGEST_PAUSE);
      if (!signal.aborted) this.#timer = setTimeout(() => this.refresh(), pause);
    }
  }

  pause() {
    clearTimeout(this.#timer);
    this.#request?.abort();
  }

  stop() {
    this.#stopped = true;
    this.pause();
  }
}
