// A network as a picture: what sharing saves, and the pool with a branch to each member.
// However many there are, only a few members get a row. The others are squares on the last branch.

import { h, svg } from "./dom.js";
import { counted, percent, size, sum } from "./format.js";
import { bar } from "./parts.js";

const MOST_ROWS = 8;
const ROWS_BESIDE_A_CROWD = 5;
const MOST_SQUARES = 1000;
const SHADES = 4;

export function drawNetwork(answer, chosen) {
  const network = withLfs(answer);
  const { named, crowd } = split(network.items, chosen);
  const widest = network.pool_bytes + Math.max(...named.map((each) => each.bytes));
  const rows = named.map((each) => row(each, network.pool_bytes, widest, each.id === chosen));
  if (crowd.length) {
    const below = crowd.length > MOST_SQUARES ? "the largest below" : "a square each";
    const label = `${network.next ? "over " : ""}${counted(crowd.length, "more member")}, ${below}`;
    const own = size(sum(crowd, (each) => each.bytes));
    rows.push(h("li", { class: "rest" }, h("span", { class: "clip" }, label), h("span", { class: "figure" }, own)));
  }
  const pool = h("div", { class: "pool" }, "Pool ", h("strong", {}, size(network.pool_bytes)));
  return [
    savings(network),
    h("div", { class: "tree" }, pool, branches(named, rows.length), h("ul", {}, rows)),
    squares(crowd),
    lfs(network),
    legend(),
  ];
}

/** The picture's sizes cover both packs and LFS objects, as the savings do. An older router reports no LFS. */
function withLfs(network) {
  const items = network.items.map((each) => ({ ...each, bytes: each.bytes + (each.lfs_size ?? 0) }));
  return { ...network, items, pool_bytes: network.pool_bytes + (network.pool_lfs_size ?? 0) };
}

function lfs({ items, pool_lfs_size: pooled = 0 }) {
  const own = sum(items, (each) => each.lfs_size);
  const words = `Includes LFS objects: ${size(pooled)} in the pool, and ${size(own)} of the members' own`;
  return pooled + own > 0 && h("p", { class: "lfs muted", "data-key": "lfs" }, words);
}

/** A row goes to the chosen one, then to those that contribute to the pool, then to those with the most of their own. */
function split(members, chosen) {
  const contributes = (each) => each.role === "read-write";
  const ranked = members.toSorted((a, b) => contributes(b) - contributes(a) || b.bytes - a.bytes || a.id - b.id);
  const room = members.length <= MOST_ROWS ? MOST_ROWS : ROWS_BESIDE_A_CROWD;
  const named = ranked.slice(0, room);
  const outsider = ranked.slice(room).find((each) => each.id === chosen);
  if (outsider) named[room - 1] = outsider;
  return { named, crowd: ranked.filter((each) => !named.includes(each)) };
}

function savings({ pool_bytes: pool, bytes_stored: stored, bytes_saved: saved }) {
  const apart = stored + saved;
  const summary = saved > 0 ? `${percent(saved, apart)} saved` : "Nothing saved yet";
  const words = `${size(stored)} on each storage${saved > 0 ? `, instead of ${size(apart)}` : ""}`;
  return h(
    "div",
    { class: "savings" },
    h("p", {}, h("strong", {}, summary), " ", h("span", { class: "muted" }, words)),
    bar(Math.max(apart, stored), [["pooled", pool], ["own", stored - pool], ["shared", saved]]),
  );
}

function row(member, pool, widest, isChosen) {
  const { id, path, role, visibility, bytes, lfs_size: inLfs } = member;
  const title = `${path}: ${visibility}, ${role}${inLfs ? `, ${size(inLfs)} in LFS objects` : ""}`;
  return h(
    "li",
    { "data-key": id },
    h("button", { class: "link clip", "data-repository": id, title, "aria-current": isChosen && "true" }, path),
    h("span", { class: "muted wide" }, role),
    bar(widest, [["shared", pool], ["own", bytes]]),
    h("span", { class: "figure" }, size(bytes)),
  );
}

function branches(named, count) {
  const paths = Array.from({ length: count }, (_, index) =>
    svg("path", {
      class: named[index]?.role === "read-write" && "contributes",
      d: `M0 ${count / 2} C.6 ${count / 2} .3 ${index + 0.5} 1 ${index + 0.5}`,
    }),
  );
  const frame = { viewBox: `0 0 1 ${count}`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return h("div", { class: "branches" }, svg("svg", frame, paths));
}

function squares(crowd) {
  if (!crowd.length) return null;
  const largest = crowd.toSorted((a, b) => b.bytes - a.bytes).slice(0, MOST_SQUARES);
  // On a linear scale, one large fork would leave all the others in one shade.
  const shade = (bytes) => (bytes ? Math.ceil(SHADES * Math.sqrt(bytes / largest[0].bytes)) : 0);
  const cells = largest.map(({ id, path, bytes }) =>
    h("i", { class: `shade-${shade(bytes)}`, "data-repository": id, title: `${path}: ${size(bytes)} of its own` }),
  );
  const label = `${counted(crowd.length, "more member")}. Search the repositories to choose one.`;
  return h("div", { class: crowd.length > 200 ? "crowd dense" : "crowd", role: "img", "aria-label": label }, cells);
}

function legend() {
  const key = (name, words) => h("span", {}, h("i", { class: name }), words);
  return h(
    "p",
    { class: "legend muted", "data-key": "legend" },
    key("pooled", "the pool, stored once"),
    key("own", "a member's own"),
    key("shared", "shared, not copied"),
  );
}
