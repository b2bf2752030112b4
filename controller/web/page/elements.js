// Everything from the API reaches the page through `append`, as text. Nothing here parses HTML.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export const number = (value, digits = 0) =>
  value === null ? "" : value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

export const money = (micros, digits = 6) => (micros === null ? "" : number(micros / 1e6, digits));

export const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");

/** Which of the legend's three colours an AP's state takes. */
export function stateClass(state) {
  if (state === "leased") return "leased";
  return ["bidding", "nothing-offered", "sector-idle", "offline"].includes(state) ? "bidding" : "fault";
}

/** Each column is a heading, a function from a row to its cell, and a class or a function giving one. */
export function fillTable(table, columns, rows, whenEmpty) {
  const head = columns.map(([heading, , kind]) => element("th", kind === "number" ? kind : "", heading));
  const cells = (row) => columns.map(([, cell, kind]) => element("td", kind?.call ? kind(row) : kind, cell(row)));
  const body = rows.map((row) => element("tr", "", ...cells(row)));
  const focused = table.contains(document.activeElement) && document.activeElement.textContent;
  table.replaceChildren(
    ...(rows.length
      ? [element("thead", "", element("tr", "", ...head)), element("tbody", "", ...body)]
      : [element("caption", "quiet", whenEmpty)]),
  );
  // A refresh must not take the keyboard's place away.
  [...table.querySelectorAll("button")].find((button) => button.textContent === focused)?.focus({ preventScroll: true });
}
