// The page's tie to the router: it runs the feeds, and deals with the failures that concern all of them.

import { Away } from "./api.js";
import { find, h, render } from "./dom.js";
import { Feed } from "./feed.js";
import { clock } from "./format.js";
import { problem } from "./parts.js";

const LATELY = 16_000;

export class Link {
  #view;
  #onRejected;
  #feeds = [];
  #unanswered = new Set();
  #heardAt = null;

  constructor(api, view, signal, onRejected) {
    this.api = api;
    this.#view = view;
    this.#onRejected = onRejected;
    document.addEventListener("visibilitychange", () => this.refresh(), { signal });
    signal.addEventListener("abort", () => this.#feeds.forEach((feed) => feed.stop()));
  }

  refresh() {
    for (const feed of this.#feeds) feed.refresh();
  }

  /** A feed for a panel, which keeps what it last showed when a request fails. */
  feed(panel, { load, show, every, forbidden }) {
    const report = (...note) => render(find(".problem", panel), note);
    const feed = new Feed({
      load,
      every,
      show: (answer) => {
        report();
        show(answer);
        this.#heard(feed);
      },
      fail: (error) => {
        if (error.status === 401) return this.#onRejected();
        // One slow answer among prompt ones is that panel's problem, and not an outage.
        if (error.timedOut && Date.now() - this.#heardAt < LATELY) {
          return report(problem("Not up to date: the answer takes too long."));
        }
        if (error instanceof Away) return this.#missed(feed);
        if (error.status === 403 && forbidden) {
          // What a token allows never changes.
          feed.stop();
          report();
          forbidden();
        } else {
          report(problem(`Not up to date: ${error.message}`));
        }
        this.#heard(feed);
      },
    });
    this.#feeds.push(feed);
    return feed;
  }

  /** Say in `place` why something that the user asked for did not work. */
  explain(error, place, ifAway) {
    if (error.status === 401) this.#onRejected();
    else render(place, problem(error instanceof Away ? `${error.message} ${ifAway}` : error.message));
  }

  #heard(feed) {
    this.#heardAt = new Date();
    // The others would sit out their pauses, with the router back.
    if (this.#unanswered.delete(feed)) {
      const waiting = [...this.#unanswered];
      this.#unanswered.clear();
      waiting.forEach((each) => each.refresh());
    }
    this.#show();
  }

  #missed(feed) {
    this.#unanswered.add(feed);
    this.#show();
  }

  #show() {
    const isAway = this.#unanswered.size > 0;
    const time = this.#heardAt && clock(this.#heardAt);
    const age = time ? `This is the cluster as it was at ${time}.` : "";
    this.#view.classList.toggle("away", isAway);
    render(find("#updated", this.#view), time && `Updated ${time}`);
    render(
      find("#outage", this.#view),
      isAway && h("p", {}, h("strong", {}, "The router does not answer."), ` ${age} The page keeps trying.`),
    );
  }
}
