// Follows the network of the chosen repository.

import { find, h, onClick, render } from "./dom.js";
import { counted } from "./format.js";
import { drawNetwork } from "./network-drawing.js";
import { note } from "./parts.js";

const EVERY = 30_000;
const PAGE = 1000;
const MOST_PAGES = 5;

export function watchNetwork(connection, panel, choose) {
  const [content, subject] = [".content", ".subject"].map((each) => find(each, panel));
  let id = null;
  let poller = null;

  function show({ repository, network }) {
    content.removeAttribute("aria-busy");
    const members = network && `${network.next ? "over " : ""}${counted(network.items.length, "member")}`;
    render(subject, repository?.path, members && ` · ${members}`);
    render(content, network ? drawNetwork(network, repository.id) : withoutNetwork(repository));
  }

  render(content, note("No network to show.", "Choose a repository to see what it shares with its forks."));
  onClick(content, "repository", (other) => choose(Number(other)));

  return {
    isFollowing: () => id !== null,
    follow(other) {
      id = other;
      content.setAttribute("aria-busy", "true");
      poller ??= connection.poll(panel, { load: (signal) => load(connection.api, id, signal), every: () => EVERY, show });
      poller.refresh();
    },
  };
}

async function load(api, id, signal) {
  try {
    const repository = await api.get(`/repositories/${id}`, {}, signal);
    if (!repository.network) return { repository };
    let network = { items: [], next: null };
    for (let pages = 0; pages === 0 || (network.next && pages < MOST_PAGES); pages++) {
      const page = await api.get(`/repositories/${id}/network`, { limit: PAGE, cursor: network.next }, signal);
      network = { ...page, items: [...network.items, ...page.items] };
    }
    return { repository, network };
  } catch (error) {
    if (error.status === 404) return {};
    throw error;
  }
}

function withoutNetwork(repository) {
  if (!repository) return note("There is no such repository.", "It was deleted, or this token cannot see it.");
  const command = h("code", {}, `millpond repo fork ${repository.path} NEW-PATH`);
  const hint = repository.visibility === "public" ? ["A fork would start one: ", command] : "A private repository does not start one.";
  return note(`${repository.path} is in no network.`, hint);
}
