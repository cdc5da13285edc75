// The small pieces that the panels share.

import { h, svg } from "./dom.js";

const TONES = {
  good: ["healthy", "online", "done"],
  warn: ["degraded", "warning", "draining", "low on disk", "cancelling"],
  bad: ["unavailable", "offline", "failed"],
  busy: ["running"],
};

export function state(word) {
  const tone = Object.keys(TONES).find((each) => TONES[each].includes(word)) ?? "idle";
  return h("span", { class: `state ${tone}` }, word);
}

export const note = (title, ...more) => h("p", { class: "note" }, h("strong", {}, title), h("span", {}, more));
export const problem = (message) => h("p", {}, message);
export const adminOnly = (what) => note(`This token cannot see ${what}.`, "That takes admin access to the whole cluster.");
export const clipped = (text) => h("span", { class: "clip", title: text }, text);

/** Each part is `[class, amount]`. They are laid end to end, on a track that stands for `whole`. */
export function bar(whole, parts, attributes = { "aria-hidden": "true" }) {
  let start = 0;
  const pieces = parts.map(([name, amount]) => {
    const width = whole && amount > 0 ? Math.min(100, Math.max((100 * amount) / whole, 0.8)) : 0;
    const x = Math.min(start, 100 - width);
    start += width;
    return { name, x, width };
  });
  const rect = ({ name, x, width }) =>
    svg("rect", { class: name, x: `${x.toFixed(2)}%`, width: `${width.toFixed(2)}%`, height: "100%" });
  // A sliver is widened until it can be seen, so it has to lie on top of its neighbour.
  return svg("svg", { class: "bar", ...attributes }, pieces.sort((a, b) => b.width - a.width).map(rect));
}

/** A column is `[heading, class, cell]`. `row` gives a row's attributes, with a `data-key` among them. */
export function table(columns, items, row) {
  const heads = columns.map(([heading, name]) => h("th", { class: name, scope: "col" }, heading));
  const cells = (item) => columns.map(([, name, cell]) => h("td", { class: name }, cell(item)));
  const rows = items.map((item) => h("tr", row(item), cells(item)));
  return h("table", {}, h("thead", {}, h("tr", {}, heads)), h("tbody", {}, rows));
}

export const byName = (a, b) => a.localeCompare(b, "en", { numeric: true });
