// Everything from the API reaches the page through `append`, as text. Nothing here parses HTML.

export const byId = (id) => document.getElementById(id);

function build(made, attributes, children) {
  const named = typeof attributes === "string" ? { class: attributes } : attributes;
  for (const [name, value] of Object.entries(named)) if (value || value === 0) made.setAttribute(name, value);
  made.append(...children.filter(Boolean));
  return made;
}

/** `attributes` may be just a class. */
export const element = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

export const shape = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Nothing moves between a press and its release, or the click would land elsewhere.
let released = Promise.resolve();
addEventListener("pointerdown", () => {
  released = new Promise((resolve) => {
    for (const name of ["pointerup", "pointercancel"]) addEventListener(name, () => setTimeout(resolve), { once: true });
    setTimeout(resolve, 1500); // A menu may take the release.
  });
});

export const afterRelease = () => released;

// Selected text is left as it is, to be copied. A selection that has been forgotten must not hold a figure for ever.
const HOLD_MILLISECONDS = 60_000;
let selectedAt = 0;
document.addEventListener("selectionchange", () => (selectedAt = Date.now()));

function isSelected(node) {
  const selection = getSelection();
  return Date.now() - selectedAt < HOLD_MILLISECONDS && !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(node);
}

const isInUse = (node) => node.contains(document.activeElement) || isSelected(node);

/** A node stands for its `data-key` if it has one, and otherwise for its place among those of its tag. */
function byKey(nodes) {
  const counts = new Map();
  return new Map(nodes.map((node) => {
    const name = `${node.nodeName} ${node.dataset?.key ?? ""}`;
    counts.set(name, (counts.get(name) ?? 0) + 1);
    return [`${counts.get(name)} ${name}`, node];
  }));
}

function update(old, fresh) {
  if (old.isEqualNode(fresh)) return old;
  if (old.nodeType === Node.TEXT_NODE) {
    if (!isSelected(old)) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  show(old, ...fresh.childNodes);
  return old;
}

/** Gives `parent` these children by changing only what differs, so that the focus and the selection stay. */
export function show(parent, ...children) {
  const known = byKey([...parent.childNodes]);
  const fresh = byKey(children.filter(Boolean).map((child) => (child instanceof Node ? child : new Text(child))));
  for (const [key, node] of known) if (!fresh.has(key)) node.remove();
  let next = parent.firstChild;
  for (const [key, made] of fresh) {
    const node = known.has(key) ? update(known.get(key), made) : made;
    // Moving a node would lose its focus, so those that are in its way move instead.
    if (node === next || (node.parentNode === parent && isInUse(node))) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

/**
 * Each column is a heading, a function from a row to its cell, and a class or a function giving one.
 * On a phone each row becomes a card, whose cells take their labels from `data-label`.
 */
export function showTable(table, columns, rows, whenEmpty, keyOf = () => "") {
  if (!rows.length) return show(table, element("caption", "quiet", whenEmpty));
  const head = columns.map(([heading, , kind]) => element("th", { scope: "col", class: kind === "number" && kind }, heading));
  const cells = (row) => columns.map(([heading, cell, kind]) =>
    element("td", { class: kind?.call ? kind(row) : kind, "data-label": heading }, ...[cell(row)].flat()));
  const body = rows.map((row) => element("tr", { "data-key": keyOf(row) }, ...cells(row)));
  show(table, element("thead", "", element("tr", "", ...head)), element("tbody", "", ...body));
}

/** Each figure is a name, a value, and what follows the value. */
export function showFigures(list, figures) {
  show(list, ...figures.map(([name, value, rest]) => element("div", { "data-key": name },
    element("dt", "", name), element("dd", "", element("b", "", value), " ", element("span", "quiet", rest)))));
}
