// Shows what a rebalance would do, and starts one.

import { find, h, render } from "./dom.js";
import { counted, size } from "./format.js";
import { bar, byName, clipped, note, table } from "./parts.js";

const MOST_MOVES_SHOWN = 100;
const PLANNING_TIMEOUT = 120_000;

export function offerRebalance(connection, opener, dialog, onStarted) {
  const [content, problem, start] = [".content", ".problem", "#start"].map((each) => find(each, dialog));
  let previews = 0;

  opener.addEventListener("click", async () => {
    const preview = ++previews;
    start.disabled = true;
    render(problem);
    render(content, note("Planning…", "Nothing is moved until you start it."));
    dialog.showModal();
    try {
      const plan = await connection.api.post("/rebalance", { dry_run: true }, PLANNING_TIMEOUT);
      if (preview !== previews) return;
      render(content, describe(plan));
      start.disabled = plan.moves.length === 0;
    } catch (error) {
      if (preview !== previews) return;
      render(content);
      connection.explain(error, problem, "Nothing was moved.");
    }
  });

  start.addEventListener("click", async () => {
    start.disabled = true;
    try {
      await connection.api.post("/rebalance", {});
      dialog.close();
      onStarted();
    } catch (error) {
      start.disabled = false;
      connection.explain(error, problem, "It may have started. Starting it again is safe.");
    }
  });

  find("#close", dialog).addEventListener("click", () => dialog.close());
}

function describe({ moves, bytes, storages }) {
  const summary = moves.length ? `${counted(moves.length, "move")} would copy ${size(bytes)}.` : "No move is worth making.";
  const unlisted = moves.length - MOST_MOVES_SHOWN;
  return [
    h("p", { class: "summary", role: "status" }, summary),
    use(storages),
    moves.length > 0 && steps(moves.toSorted((a, b) => b.bytes - a.bytes).slice(0, MOST_MOVES_SHOWN)),
    unlisted > 0 && h("p", { class: "note" }, `And ${counted(unlisted, "smaller move")}.`),
  ];
}

function use(storages) {
  const most = Math.max(...storages.flatMap((each) => [each.bytes_before, each.bytes_after]));
  const gauge = (name, bytes) => h("div", { class: "gauge" }, bar(most, [[name, bytes]]), size(bytes));
  const columns = [
    ["Storage", "name", (each) => clipped(each.name)],
    ["Now", "figure half", (each) => gauge("shared", each.bytes_before)],
    ["Afterwards", "figure half", (each) => gauge("own", each.bytes_after)],
  ];
  return table(columns, storages.toSorted((a, b) => byName(a.name, b.name)), (each) => ({ "data-key": each.name }));
}

function steps(moves) {
  const only = (these, those) => these.filter((name) => !those.includes(name)).join(", ");
  // A move to a parallel set changes no storage.
  const set = (id) => (id ? `set ${id}` : "a new set");
  const what = ({ path, repositories }) => (repositories > 1 ? `${path} and ${counted(repositories - 1, "other member")}` : path);
  const columns = [
    ["Moves", "name fill", (move) => clipped(what(move))],
    ["Off", "muted wide", (move) => only(move.source, move.target) || set(move.source_set)],
    ["Onto", "", (move) => only(move.target, move.source) || set(move.target_set)],
    ["Copies", "figure", (move) => size(move.bytes)],
  ];
  return table(columns, moves, (move) => ({ "data-key": move.path }));
}
