// Builds elements from data, and updates the page in place. A string only ever becomes a text node.

const SVG = "http://www.w3.org/2000/svg";
// Controls and direction overrides, with which one name could pass for another.
const INVISIBLE = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u202a-\u202e\u2066-\u2069]/g;

export const find = (selector, within = document) => within.querySelector(selector);
export const h = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);

export function showView(id) {
  const view = h("div", { id: "view" }, document.getElementById(id).content.cloneNode(true));
  find("#view")?.remove();
  document.body.append(view);
  return view;
}

/** Make these the element's children, keeping the nodes that stay, and with them focus, scroll and selection. */
export function render(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, nodes(children));
  // A row that changes its place loses the focus on the way.
  if (focused?.isConnected && document.activeElement !== focused) focused.focus({ preventScroll: true });
}

/** Call `handler` with the value of `data-<name>` when an element that has it is clicked. */
export function onClick(parent, name, handler) {
  parent.addEventListener("click", (event) => {
    const target = event.target.closest(`[data-${name}]`);
    if (target && target.getAttribute("aria-disabled") !== "true") handler(target.dataset[name]);
  });
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;
const escaped = (letter) => `\\u${letter.charCodeAt(0).toString(16).padStart(4, "0")}`;
const printable = (value) => String(value).replace(INVISIBLE, escaped);
const keyOf = (node) => node.dataset?.key;

function nodes(children) {
  const present = children.flat(Infinity).filter(isPresent);
  return present.map((child) => (child instanceof Node ? child : new Text(printable(child))));
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (isPresent(value)) element.setAttribute(name, printable(value));
  }
  element.append(...nodes(children));
  return element;
}

function patchChildren(parent, wanted) {
  const present = [...parent.childNodes];
  const keyed = new Map(present.filter(keyOf).map((node) => [keyOf(node), node]));
  const plain = present.filter((node) => !keyOf(node));
  const result = wanted.map((fresh) => {
    const old = keyOf(fresh) ? keyed.get(keyOf(fresh)) : plain.shift();
    return old?.nodeName === fresh.nodeName ? patch(old, fresh) : fresh;
  });
  const kept = new Set(result);
  for (const node of present) if (!kept.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of result) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function patch(old, fresh) {
  if (old.isEqualNode(fresh)) return old;
  if (old instanceof Text) {
    old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  patchChildren(old, [...fresh.childNodes]);
  return old;
}
