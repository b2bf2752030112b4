import { byId, fillTable, number } from "./elements.js";

const MOST_ROWS = 200;

let sectors = [];

const OPEN = { busy: "busy", sleep: "open for sleep", hold: "held open", always: "always open", gain: "open" };

const verdict = (row) => (row.may_sleep ? "can sleep" : (OPEN[row.state] ?? row.state ?? "awake"));
const percent = (load) => (load === null ? "none" : `${Math.round(100 * load)}%`);

const LOADS = [
  ["Load", (row) => percent(row.measured_load) + (row.load_source === "usual" ? ", late" : ""), "number"],
  ["Without offload (estimate)", (row) => percent(row.estimated_load), "number"],
];

function draw() {
  const wanted = byId("sector-search").value.trim().toLowerCase();
  const rows = sectors.filter((row) => `${row.sector}\n${verdict(row)}`.toLowerCase().includes(wanted));
  const cut = rows.length > MOST_ROWS ? `the first ${MOST_ROWS} of ` : "";
  byId("sector-count").textContent = rows.length ? cut + number(rows.length) : "";
  fillTable(byId("sectors"), [
    ["Sector", (row) => row.sector],
    ["State", verdict, (row) => (row.may_sleep ? "leased" : "")],
    ...(sectors[0]?.state ? LOADS : []),
    ["Customers", (row) => number(row.customers), "number"],
    ["Offloaded", (row) => number(row.offloaded), "number"],
    ["On cellular", (row) => number(row.customers - row.offloaded), "number"],
  ], rows.slice(0, MOST_ROWS), sectors.length ? "No sector matches." : "No demand names a sector.");
}

export function showSectors(rows) {
  sectors = rows;
  draw();
}

byId("sector-search").addEventListener("input", draw);
