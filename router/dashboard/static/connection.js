// The connection to the router: it runs the pollers, and deals with the failures that concern all of them.

import { Unreachable } from "./api.js";
import { find, h, render } from "./dom.js";
import { Poller } from "./poller.js";
import { clock } from "./format.js";
import { problem } from "./parts.js";

const LATELY = 16_000;

export class Connection {
  #view;
  #onRejected;
  #pollers = [];
  #unanswered = new Set();
  #heardAt = null;

  constructor(api, view, signal, onRejected) {
    this.api = api;
    this.#view = view;
    this.#onRejected = onRejected;
    document.addEventListener("visibilitychange", () => this.refresh(), { signal });
    signal.addEventListener("abort", () => this.#pollers.forEach((poller) => poller.stop()));
  }

  refresh() {
    for (const poller of this.#pollers) poller.refresh();
  }

  /** A poller for a panel, which keeps what it last showed when a request fails. */
  poll(panel, { load, show, every, forbidden }) {
    const report = (...note) => render(find(".problem", panel), note);
    const poller = new Poller({
      load,
      every,
      show: (response) => {
        report();
        show(response);
        this.#heard(poller);
      },
      fail: (error) => {
        if (error.status === 401) return this.#onRejected();
        // One slow response among prompt ones is that panel's problem, and not an outage.
        if (error.timedOut && Date.now() - this.#heardAt < LATELY) {
          return report(problem("Not up to date: the answer takes too long."));
        }
        if (error instanceof Unreachable) return this.#missed(poller);
        if (error.status === 403 && forbidden) {
          // What a token allows never changes.
          poller.stop();
          report();
          forbidden();
        } else {
          report(problem(`Not up to date: ${error.message}`));
        }
        this.#heard(poller);
      },
    });
    this.#pollers.push(poller);
    return poller;
  }

  /** Say in `place` why something that the user asked for did not work. */
  explain(error, place, ifUnreachable) {
    if (error.status === 401) this.#onRejected();
    else render(place, problem(error instanceof Unreachable ? `${error.message} ${ifUnreachable}` : error.message));
  }

  #heard(poller) {
    this.#heardAt = new Date();
    // The others would sit out their pauses, with the router back.
    if (this.#unanswered.delete(poller)) {
      const waiting = [...this.#unanswered];
      this.#unanswered.clear();
      waiting.forEach((each) => each.refresh());
    }
    this.#show();
  }

  #missed(poller) {
    this.#unanswered.add(poller);
    this.#show();
  }

  #show() {
    const isUnreachable = this.#unanswered.size > 0;
    const time = this.#heardAt && clock(this.#heardAt);
    const age = time ? `This is the cluster as it was at ${time}.` : "";
    this.#view.classList.toggle("away", isUnreachable);
    render(find("#updated", this.#view), time && `Updated ${time}`);
    render(
      find("#outage", this.#view),
      isUnreachable && h("p", {}, h("strong", {}, "The router does not answer."), ` ${age} The page keeps trying.`),
    );
  }
}
