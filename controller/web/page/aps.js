// The list of APs.

import { address, apLink, sectorLink } from "./address.js";
import { byId, element, showTable } from "./elements.js";
import { moneyColumn, NONE, number, percent } from "./format.js";
import { Pager } from "./pager.js";

const pager = new Pager("page", 20, byId("previous"), byId("next"), byId("matches"));

export function apQuery() {
  const { search, state, version } = address();
  const query = { search, state, version, offset: pager.offset, limit: pager.rows };
  return new URLSearchParams(Object.entries(query).filter(([, value]) => value));
}

export function stateCell(state, codes) {
  const { group, meaning } = codes.ap_states[state] ?? {};
  return element("span", { class: `state ${group}`, title: meaning }, state);
}

export const WHY_COLUMN = ["Why it earns nothing", (row) => row.reason, "words"];

export const bidColumn = (rows, currency) => moneyColumn(`Bid ${currency}/h`, rows, (row) => row.price_micros_per_hour);

export function showAps(page, status, codes) {
  if (page && !pager.show(page.matches)) return;
  const rows = page?.aps ?? [];
  showTable(byId("aps"), [
    ["AP", (row) => apLink(row.ap), "name"],
    ["Owner", (row) => row.owner, "text"],
    ["State", (row) => stateCell(row.state, codes)],
    WHY_COLUMN,
    ...(rows.some((row) => row.sector) ? [["Sector", (row) => (row.sector ? sectorLink(row.sector) : NONE), "text"]] : []),
    ["Version", (row) => row.version ?? NONE, "text"],
    bidColumn(rows, status?.currency),
    ["Mbit/s", (row) => number(row.capacity_mbps, 1), "number"],
    ["Guests", (row) => number(row.guests), "number"],
    ["Trust", (row) => percent(row.trust), "number"],
    moneyColumn(`Earned ever ${status?.currency}`, rows, (row) => row.earned_micros),
  ], rows, page && (Object.keys(status.aps).length ? "No AP matches." : "No AP is enrolled yet."), (row) => row.ap);
}

function showChoices(key, all, counts) {
  const [select, chosen] = [byId(key), address()[key]];
  const choices = Object.entries({ ...(chosen && { [chosen]: 0 }), ...counts }).sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  if (select.matches(":focus") && select.value === chosen) return; // Its menu may be open.
  select.replaceChildren(new Option(all, ""), ...choices.map(([name, each]) => new Option(`${name} (${number(each)})`, name)));
  select.value = chosen;
}

export function showFilters(status) {
  showChoices("state", "Every state", status?.aps);
  showChoices("version", "Every version", status?.versions);
}
