// Why customers are on cellular, and which APs need attention.

import { byId, element, fillTable, money, number, stateClass } from "./elements.js";

const REASONS = {
  "paused": "The market is paused",
  "sector-idle": "Their sector needs nothing",
  "other-zone": "Leased in another zone",
  "walking": "On the move",
  "daily-cap": "The daily cap is reached",
  "over-reserve": "The APs with room ask more than the reserve",
  "not-worth-it": "An AP has room, but is not worth its bid",
  "no-room": "No AP in range has room",
  "backed-off": "Did not join, or was served badly; will be tried again",
  "ap-left-out": "Heard only by APs that are left out",
  "no-ap-in-range": "No AP in range, or none hears the phone",
};

export const span = (seconds) => (seconds < 120 ? `${number(seconds)} s` : `${number(seconds / 60)} min`);

export function showCellular(close, role) {
  const rows = Object.entries(close?.on_cellular ?? {}).filter(([, count]) => count).sort((a, b) => b[1] - a[1]);
  const total = rows.reduce((sum, [, count]) => sum + count, 0);
  const bar = ([, count]) => Object.assign(element("meter"), { max: total, value: count });
  const unknown = role === "leader" ? "Known from the next close." : "Only the leader knows.";
  byId("cellular-count").textContent = total ? `${number(total)} at the last close` : "";
  fillTable(byId("cellular"), [
    ["Reason", ([reason]) => REASONS[reason] ?? reason],
    ["Customers", ([, count]) => number(count), "number"],
    ["", bar],
  ], rows, close ? "Nobody is." : unknown);
}

function why(row) {
  const causes = [
    ...Object.entries(row.short_leases).map(([reason, count]) => `${reason} \u00d7${number(count)}`),
    ...row.refused.map((reason) => `messages refused: ${reason}`),
  ];
  return causes.join(", ") || (row.trust < 1 ? "earlier shortfalls" : row.state);
}

export function showTrouble(health, opener, currency) {
  const shown = health.worst.length < health.troubled ? `the worst ${health.worst.length} of ` : "";
  byId("trouble-count").textContent = health.troubled ? `${shown}${number(health.troubled)} in ${span(health.seconds)}` : "";
  fillTable(byId("trouble"), [
    ["AP", opener],
    ["State", (row) => row.state, (row) => stateClass(row.state)],
    ["Trust", (row) => `${number(row.trust * 100)}%`, "number"],
    [`Withheld ${currency}`, (row) => money(row.withheld_micros), "number"],
    ["Why", why],
  ], health.worst, "None.");
}
