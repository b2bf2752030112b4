// The list of sectors.

import { address, sectorLink } from "./address.js";
import { byId, element, showTable } from "./elements.js";
import { number, percent } from "./format.js";
import { Pager } from "./pager.js";

const pager = new Pager("sectors", 10, byId("sector-previous"), byId("sector-next"), byId("sector-matches"));

const MARKETS = { busy: "busy", sleep: "open for sleep", hold: "held open", always: "always open", gain: "open" };

export const sectorState = (row) => (row.may_sleep ? "can sleep" : (MARKETS[row.state] ?? row.state ?? "awake"));

export const measuredLoad = (row) => percent(row.measured_load) + (row.load_source !== "measured" && row.measured_load !== null ? ", late" : "");

const colour = (row) => (row.may_sleep ? "leased" : row.state === "busy" ? "busy" : "idle");

const CELL_COLUMNS = [
  ["Load", measuredLoad, "number"],
  ["Without offload", (row) => percent(row.estimated_load), "number"],
  ["APs", (row) => number(row.aps), "number"],
];

export function showSectors(sectors) {
  const wanted = address().search.trim().toLowerCase();
  const rows = (sectors ?? []).filter((row) => `${row.sector}\n${sectorState(row)}`.toLowerCase().includes(wanted));
  if (sectors && !pager.show(rows.length)) return;
  showTable(byId("sectors"), [
    ["Sector", (row) => sectorLink(row.sector), "name"],
    ["State", (row) => element("span", `state ${colour(row)}`, sectorState(row))],
    ["Why", (row) => row.reason, "words"],
    ...(rows[0]?.state ? CELL_COLUMNS : []),
    ["Customers", (row) => number(row.customers), "number"],
    ["Offloaded", (row) => number(row.offloaded), "number"],
  ], rows.slice(pager.offset, pager.offset + pager.rows), sectors && (sectors.length ? "No sector matches." : "No sector is known yet."), (row) => row.sector);
}
