// Puts the panels together, for as long as one token is signed in.

import { find, showView } from "./dom.js";
import { watchJobs } from "./jobs.js";
import { Connection } from "./connection.js";
import { watchNetwork } from "./network.js";
import { offerRebalance } from "./rebalance.js";
import { watchRepositories } from "./repositories.js";
import { watchStatus } from "./status.js";

export function openPanels(api, signal, { onRejected, onSignOut }) {
  const view = showView("cluster-view");
  const connection = new Connection(api, view, signal, onRejected);

  watchStatus(connection, view);
  const jobs = watchJobs(connection, find("#jobs", view), () => connection.refresh());
  offerRebalance(connection, find("#preview", view), find("#rebalance", view), jobs.reveal);

  const network = watchNetwork(connection, find("#network", view), choose);
  const repositories = watchRepositories(connection, find("#repositories", view), { choose, suggest });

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
    else if (event.key === "r") connection.refresh();
    else return;
    event.preventDefault();
  }

  find("#refresh", view).addEventListener("click", () => connection.refresh());
  find("#sign-out", view).addEventListener("click", onSignOut);
  document.addEventListener("keydown", onKey, { signal });
  window.addEventListener("hashchange", followAddress, { signal });
  connection.refresh();
  followAddress();
}
