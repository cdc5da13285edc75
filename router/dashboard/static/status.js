// The cluster's health, its totals, its storages and its storage sets, which all come in one response.

import { find, h, render } from "./dom.js";
import { NOTHING, counted, number, percent, size, sum } from "./format.js";
import { adminOnly, bar, byName, clipped, note, state, table } from "./parts.js";

const EVERY = 5_000;
const WORST_FIRST = ["unavailable", "degraded", "healthy"];

export function watchStatus(connection, view) {
  const show = (selector, ...content) => render(find(selector, view), content);
  connection.poll(find("#storages", view), {
    async load(signal) {
      try {
        return await connection.api.get("/status", {}, signal);
      } catch (error) {
        // The panels keep what they last showed, but the last state must not pass for the present one.
        if (!signal.aborted && error.status !== 401 && error.status !== 403) {
          document.title = "Millpond: unknown";
          show("#health", state("unknown"));
        }
        throw error;
      }
    },
    every: () => EVERY,
    show(status) {
      const isWarned = status.problems?.some((each) => each.state === "healthy");
      const worst = status.state === "healthy" ? isWarned && "warning" : status.state;
      document.title = worst ? `Millpond: ${worst}` : "Millpond";
      find("#preview", view).hidden = status.storages.length === 0;
      show("#health", state(status.state), isWarned && state("warning"), h("span", { class: "muted wide" }, `v${build(status)}`));
      show("#problems", problems(status));
      show("#totals", totals(status));
      show("#storages .content", storages(status));
      show("#sets .content", sets(status));
    },
    forbidden() {
      show("#health", state("limited access"));
      show("#storages .content", adminOnly("storages"));
      show("#sets .content", adminOnly("storage sets"));
    },
  });
}

function build({ version, format_level: level }) {
  return version && level ? `${version} (format ${level})` : (version ?? NOTHING);
}

function problems({ problems = [] }) {
  const words = (text) => text.split("`").map((part, n) => (n % 2 ? h("code", {}, part) : part));
  const item = (tone, label, { cause, remedy }) =>
    h("li", { class: tone }, h("strong", {}, label, words(cause)), remedy && ["; ", words(remedy)]);
  // Warnings come first, since the list scrolls and nothing else on the page shows them.
  return [
    problems.filter((each) => each.state === "healthy").map((each) => item("warning", "Warning: ", each)),
    problems.filter((each) => each.state !== "healthy").map((each) => item(each.state, "", each)),
  ];
}

function totals({ repositories, storages, storage_sets: sets }) {
  const up = storages.filter((each) => each.state !== "offline");
  const used = sum(up, (each) => each.bytes_used);
  const saved = sum(up, (each) => each.bytes_saved);
  const total = (name, figure, remark) =>
    h("div", {}, h("dt", {}, name), h("dd", {}, h("strong", {}, figure), " ", h("span", { class: "muted" }, remark)));
  return [
    total("Repositories", number(repositories), `in ${counted(sets.length, "storage set")}`),
    total("Storages up", number(up.length), `of ${number(storages.length)}`),
    total("Stored", size(used), up.length < storages.length ? "on those that are up" : "with every replica"),
    total("Saved by sharing", size(saved), saved > 0 && `${percent(saved, used + saved)} less disk`),
  ];
}

function storages({ storages, storage_sets: sets }) {
  if (!storages.length) {
    return note("No storage has joined yet.", "Start one with ", h("code", {}, "millpond node --config FILE"), ".");
  }
  const most = Math.max(...storages.map((each) => each.bytes_used ?? 0));
  const use = (each) =>
    h("div", { class: "gauge" }, bar(most, [[each.low_on_disk ? "warn" : "own", each.bytes_used]]), size(each.bytes_used));
  const health = (each) => [
    !(each.low_on_disk && each.state === "online") && state(each.state),
    each.low_on_disk && state("low on disk"),
  ];
  const columns = [
    ["Storage", "name", (each) => clipped(each.name)],
    ["State", "", health],
    ["Zone", "muted wide", (each) => clipped(each.zone ?? NOTHING)],
    ["Repos", "figure wide", (each) => number(each.repositories)],
    ["Leads", "figure wide leads", (each) => sets.filter((set) => set.leader === each.name).length],
    ["Used", "figure used", use],
    ["Free", "figure", (each) => size(each.bytes_free)],
    ["Version", "muted wide fill version", (each) => clipped(each.version ?? NOTHING)],
    ["Format", "figure wide", (each) => each.format_level ?? NOTHING],
  ];
  const sorted = storages.toSorted((a, b) => byName(a.name, b.name));
  return table(columns, sorted, (each) => ({ "data-key": each.name }));
}

function sets({ storages, storage_sets: sets }) {
  if (!sets.length) return note("No storage set yet.", "One is formed when a repository needs it.");
  const down = new Set(storages.filter((each) => each.state === "offline").map((each) => each.name));
  const member = (name) => h("span", { class: down.has(name) ? "chip down" : "chip", title: down.has(name) && "offline" }, name);
  const followers = (set) => set.storages.filter((name) => name !== set.leader).sort(byName);
  const columns = [
    ["Set", "name", (set) => set.id],
    ["State", "", (set) => h("span", { title: set.problem }, state(set.state))],
    ["Leader", "", (set) => (set.leader ? h("span", { class: "chip leader" }, set.leader) : "none")],
    ["Followers", "grow wrap", (set) => followers(set).map((name) => [member(name), " "])],
    ["Format", "figure wide format", (set) => set.format_level ?? NOTHING],
    ["Repos", "figure wide", (set) => number(set.repositories)],
  ];
  const rank = (set) => WORST_FIRST.indexOf(set.state);
  return table(columns, sets.toSorted((a, b) => rank(a) - rank(b) || a.id - b.id), (set) => ({ "data-key": set.id }));
}
