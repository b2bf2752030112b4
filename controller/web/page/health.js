// Is the market healthy?

import { apLink } from "./address.js";
import { stateCell } from "./aps.js";
import { Chart } from "./chart.js";
import { byId, element, show, showFigures, showTable } from "./elements.js";
import { clock, count, moneyColumn, NONE, number, percent, span } from "./format.js";

export const EPOCH_CHART = { whenEmpty: "No epoch has closed yet.", whenMissing: "no epoch closed" };

const traffic = new Chart(byId("offload"), { ...EPOCH_CHART, names: ["Offloaded", "In the market"], format: (mbps) => number(mbps, 1) });

/** Without an answer there is no verdict: the last one may have been "healthy". */
export function showVerdict(verdict, isLost) {
  const unknown = isLost ? "Market health is unknown." : "Asking the controller\u2026";
  const { level, summary, causes } = (!isLost && verdict) || { level: "unknown", summary: unknown, causes: [] };
  byId("verdict").className = `wide ${level}`;
  show(byId("verdict-summary"), element("span", { "data-key": summary }, summary)); // It changes even while selected.
  show(byId("causes"), ...causes.map((cause) =>
    element("li", { "data-key": cause.code }, cause.text, " ", element("span", "quiet", cause.remedy))));
  document.title = level === "healthy" ? "Airlease" : `Airlease: ${level}`;
}

export function showStatus(status) {
  const last = status?.last_epoch;
  show(byId("epoch"), status && (last
    ? `Epoch ${last.epoch} closed at ${clock(last.closed_at)}, cleared by ${last.mechanism} in ` +
      `${number(last.clearing_seconds * 1000)}\u00a0ms. This controller is the ${status.role}.`
    : "No epoch has closed yet."));
  if (!status) return show(byId("figures"));
  const aps = Object.values(status.aps).reduce((sum, each) => sum + each, 0) - (status.aps.revoked ?? 0);
  const open = status.sectors_open === null ? "" : `, ${number(status.sectors_open)} open`;
  showFigures(byId("figures"), [
    ["APs online", number(status.aps_online), `of ${number(aps)}, ${number(status.aps.leased ?? 0)} leased`],
    ["Customers offloaded", number(last?.offloaded), last && `of ${number(last.customers)}`],
    ["Demand offloaded", number(last?.offloaded_mbps, 1), last && `of ${number(last.demand_mbps, 1)}\u00a0Mbit/s`],
    ["Sectors that can sleep", status.sectors ? number(status.sectors_can_sleep) : NONE, status.sectors && `of ${number(status.sectors)}${open}`],
  ]);
}

export function showTraffic(epochs, now) {
  traffic.show(epochs.map((epoch) =>
    ({ start: epoch.closed_at, seconds: epoch.seconds, values: [epoch.offloaded_mbps, epoch.demand_mbps] })), now);
}

function whyNoReasons(close, status) {
  if (!close) return status.role === "leader" ? "Known from the next close." : "Only the controller that leads knows.";
  return status.last_epoch?.customers ? "Every customer is on WiFi." : "No customer has demand.";
}

export function showCellular(health, status, codes) {
  const rows = Object.entries(health?.last_close?.on_cellular ?? {}).filter(([, each]) => each).sort((a, b) => b[1] - a[1]);
  const total = rows.reduce((sum, [, each]) => sum + each, 0);
  show(byId("cellular-count"), total && `${number(total)} at the last close`);
  showTable(byId("cellular"), [
    ["Reason", ([reason]) => codes.on_cellular[reason] ?? reason, "words"],
    ["Customers", ([, each]) => number(each), "number"],
    ["Share", ([, each]) => percent(each / total), "number"],
  ], rows, health && whyNoReasons(health.last_close, status), ([reason]) => reason);
}

/** A settlement's reason may carry the AP's own cause after a colon. */
export function settlementInWords(reason, codes) {
  const [code, cause] = reason.split(/:(.*)/s);
  const because = cause && (codes.shortfall_causes[cause] ?? `Its agent gave the cause as ${cause}.`);
  return [codes.settlements[code] ?? code, because].filter(Boolean).join(" ");
}

export function showTrouble(health, status, codes) {
  const why = (row) => [
    ...Object.entries(row.short_leases).map(([reason, each]) => `${count(each, "lease")}: ${settlementInWords(reason, codes)}`),
    ...row.refused.map((reason) => codes.refusals[reason] ?? reason),
  ].join(" ") || (codes.ap_states[row.state]?.group === "unavailable" ? codes.ap_states[row.state].meaning : "It fell short earlier.");
  const { worst = [], troubled, seconds } = health ?? {};
  const shown = worst.length < troubled ? `the worst ${worst.length} of ` : "";
  show(byId("trouble-count"), troubled && `${shown}${number(troubled)} in ${span(seconds)}`);
  showTable(byId("trouble"), [
    ["AP", (row) => apLink(row.ap), "name"],
    ["State", (row) => stateCell(row.state, codes)],
    ["Trust", (row) => percent(row.trust), "number"],
    moneyColumn(`Withheld ${status?.currency}`, worst, (row) => row.withheld_micros),
    ["Why", why, "words"],
  ], worst, health && "None.", (row) => row.ap);
}
