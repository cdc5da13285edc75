// Puts the panels together, for as long as one token is signed in.

import { find, showView } from "./dom.js";
import { watchJobs } from "./jobs.js";
import { Link } from "./link.js";
import { watchNetwork } from "./network.js";
import { offerRebalance } from "./rebalance.js";
import { watchRepositories } from "./repositories.js";
import { watchStatus } from "./status.js";

export function openBoard(api, signal, { onRejected, onSignOut }) {
  const view = showView("cluster-view");
  const link = new Link(api, view, signal, onRejected);

  watchStatus(link, view);
  const jobs = watchJobs(link, find("#jobs", view), () => link.refresh());
  offerRebalance(link, find("#preview", view), find("#rebalance", view), jobs.reveal);

  const network = watchNetwork(link, find("#network", view), choose);
  const repositories = watchRepositories(link, find("#repositories", view), { choose, suggest });

  function show(id) {
    repositories.mark(id);
    network.follow(id);
  }

  function choose(id) {
    history.replaceState(null, "", `#repository=${id}`);
    show(id);
  }

  function suggest(id) {
    if (!network.isFollowing()) show(id);
  }

  function followAddress() {
    const named = /^#repository=(\d{1,15})$/.exec(location.hash);
    if (named) show(Number(named[1]));
  }

  function onKey(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
    if (event.target.closest("input, dialog")) return;
    if (event.key === "/") find("#search", view).select();
    else if (event.key === "r") link.refresh();
    else return;
    event.preventDefault();
  }

  find("#refresh", view).addEventListener("click", () => link.refresh());
  find("#sign-out", view).addEventListener("click", onSignOut);
  document.addEventListener("keydown", onKey, { signal });
  window.addEventListener("hashchange", followAddress, { signal });
  link.refresh();
  followAddress();
}
