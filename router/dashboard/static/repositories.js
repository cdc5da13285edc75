// The repository list, with its search and its pages.

import { find, h, onClick, render } from "./dom.js";
import { NOTHING, number, size } from "./format.js";
import { byName, clipped, note, table } from "./parts.js";

const PAGE = 10;
const EVERY = 15_000;
const TYPING_PAUSE = 200;

export function watchRepositories(connection, panel, { choose, suggest }) {
  const [field, content, footer] = ["#search", ".content", "footer"].map((each) => find(each, panel));
  // The API only leads forward, so the way back is the cursors that led here.
  let wanted = { search: "", cursors: [] };
  let shown, chosen, typing;

  const poller = connection.poll(panel, {
    async load(signal) {
      const asked = wanted;
      const query = { limit: PAGE, search: asked.search, cursor: asked.cursors.at(-1) };
      return { ...asked, ...(await connection.api.get("/repositories", query, signal)) };
    },
    every: () => EVERY,
    show(page) {
      shown = page;
      draw();
      const member = page.items.find((each) => each.network);
      if (member) suggest(member.id);
    },
  });

  function draw() {
    if (!shown) return;
    render(content, shown.items.length ? list(shown.items, chosen) : nothing(shown));
    render(footer, (shown.items.length > 0 || shown.cursors.length > 0) && pager(shown));
  }

  function ask(search, cursors) {
    wanted = { search, cursors };
    poller.refresh();
  }

  field.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => ask(field.value.trim(), []), TYPING_PAUSE);
  });
  onClick(footer, "turn", (way) => {
    ask(shown.search, way === "next" ? [...shown.cursors, shown.next] : shown.cursors.slice(0, -1));
  });
  onClick(content, "repository", (id) => choose(Number(id)));
  panel.addEventListener("keydown", (event) => {
    const stops = [field, ...content.querySelectorAll("button")];
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step && stops.includes(event.target)) {
      event.preventDefault();
      stops[stops.indexOf(event.target) + step]?.focus();
    }
  });

  return {
    mark(id) {
      chosen = id;
      draw();
    },
  };
}

function list(items, chosen) {
  const path = (each) =>
    h("button", { class: "link clip", title: each.path, "aria-current": each.id === chosen && "true" }, each.path);
  const columns = [
    ["Path", "name fill", path],
    ["Visibility", "muted", (each) => each.visibility],
    ["Branch", "muted wide", (each) => clipped(each.default_branch)],
    ["Network", "muted", (each) => each.network?.role ?? NOTHING],
    ["Storages", "muted wide long", (each) => clipped(each.storages.toSorted(byName).join(" "))],
  ];
  if (items.some((each) => each.lfs_size)) {
    columns.push(["Own LFS", "muted wide figure", (each) => size(each.lfs_size || null)]);
  }
  return table(columns, items, (each) => ({
    "data-key": each.id,
    "data-repository": each.id,
    class: each.id === chosen && "chosen",
  }));
}

function nothing({ search, cursors, next }) {
  if (cursors.length || next) return note("Nothing is left on this page.");
  if (search) return note(`No path contains “${search}”.`);
  return note("No repositories yet.", "Create one with ", h("code", {}, "millpond repo create acme/app"), ".");
}

function pager({ items, cursors, next }) {
  const before = cursors.length * PAGE;
  // Not `disabled`, which would drop the focus on reaching the last page.
  const turn = (way, label, isOpen) => h("button", { "data-turn": way, "aria-disabled": String(!isOpen) }, label);
  const range = items.length > 0 && `${number(before + 1)}–${number(before + items.length)}`;
  return [
    h("span", { class: "muted", role: "status" }, range),
    turn("previous", "Previous", cursors.length > 0),
    turn("next", "Next", next !== null),
  ];
}
