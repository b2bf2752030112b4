// Why is this AP or sector as it is?

import { address, apLink, go, sectorLink } from "./address.js";
import { bidColumn, stateCell, WHY_COLUMN } from "./aps.js";
import { Chart } from "./chart.js";
import { byId, element, show, showFigures, showTable } from "./elements.js";
import { clock, count, day, money, moneyColumn, NONE, number, percent, perHour, span } from "./format.js";
import { settlementInWords } from "./health.js";
import { showMoneyTable } from "./money.js";
import { measuredLoad, sectorState } from "./sectors.js";

const dialog = byId("detail");
const load = new Chart(byId("sector-load"), {
  names: ["With offload", "Without (estimate)"],
  format: (value) => `${number(value)}%`,
  whenEmpty: "No load has come for it lately.",
  whenMissing: "no load came",
});

const leave = () => go({ ap: "", sector: "" });
byId("close").addEventListener("click", leave);
dialog.addEventListener("cancel", leave);
dialog.addEventListener("close", () => dialog.open || leave()); // Some browsers skip "cancel".

/** It opens at once, and is filled when the answer comes. So it never opens unasked. */
export function showDetail(feed, status, codes) {
  const { ap, sector } = address();
  const detail = status && codes && feed.isCurrent && !feed.isMissing && feed.value;
  if (!ap && !sector) return dialog.close();
  byId("ap-detail").hidden = !(detail && ap);
  byId("sector-detail").hidden = !(detail && !ap);
  show(byId("detail-name"), ap ? "AP " : "Sector ", element("bdi", "", ap || sector));
  if (!dialog.open) dialog.showModal();
  if (!detail) show(byId("detail-summary"), feed.failure ? `It cannot be shown: ${feed.failure}.` : "Loading\u2026");
  else if (ap) showAp(detail, status, codes);
  else showSector(detail, status, codes);
}

function showAp({ summary: ap, radios, faults, history, history_seconds, earned_micros }, { currency }, codes) {
  show(byId("detail-summary"), stateCell(ap.state, codes), " ", ap.reason ?? `It is serving ${count(ap.guests, "guest")}.`);
  showFigures(byId("ap-facts"), [
    ["Owner", element("bdi", "", ap.owner || NONE)],
    ["Sector", ap.sector ? sectorLink(ap.sector) : NONE],
    ["Bid", money(ap.price_micros_per_hour), ap.capacity_mbps !== null && `${currency}/h for ${number(ap.capacity_mbps, 1)}\u00a0Mbit/s`],
    ["Trust", percent(ap.trust)],
    ["Earned today (UTC)", money(earned_micros.day), currency],
    ["Earned this week", money(earned_micros.week), currency],
    ["Earned this month", money(earned_micros.month), currency],
    ["Earned ever", money(ap.earned_micros), currency],
    ["Last seen", ap.last_seen ? clock(ap.last_seen) : NONE],
    ["Version", ap.version ?? NONE, ap.platform],
    ...(ap.certificate_expires_at ? [["Certificate expires", day(ap.certificate_expires_at)]] : []),
    ...(ap.token_expires_at ? [["Token expires", day(ap.token_expires_at)]] : []),
  ]);
  byId("ap-checks-part").hidden = !Object.keys(ap.faults).length;
  show(byId("ap-checks"), ...Object.values(ap.faults).map((text) => element("li", "", text)));

  const what = (event) => ({ lease: "Lease", welcome: "Welcome", unleased: event.epochs > 1 ? `${count(event.epochs, "bid")} lost` : "Bid lost" })[event.kind];
  const outcome = ({ kind, reason }) =>
    kind === "unleased" ? (codes.ap_reasons[reason] ?? reason) : reason ? settlementInWords(reason, codes) : "Not settled yet.";
  show(byId("ap-history-span"), `of the last ${span(history_seconds)}`);
  showTable(byId("detail-leases"), [
    ["Time", (event) => clock(event.at), "name"],
    ["What", what],
    ["Guests", (event) => number(event.guests), "number"],
    bidColumn(history, currency),
    moneyColumn(`Agreed ${currency}/h`, history, (event) => (event.kind === "lease" ? perHour(event.amount_micros, event.seconds) : null)),
    moneyColumn(`Paid ${currency}`, history, (event) => event.paid_micros),
    ["Outcome", outcome, (event) => (event.paid_micros !== null && event.paid_micros < event.amount_micros ? "words loss" : "words")],
  ], history, "No bid, lease or welcome lately.", (event) => `${event.epoch} ${event.kind}`);
  showTable(byId("detail-radios"), [
    ["Radio", (radio) => radio.name, "name"],
    ["Channel", (radio) => number(radio.channel), "number"],
    ["Free airtime", (radio) => percent(radio.free_airtime), "number"],
    ["Networks heard", (radio) => number(radio.nearby.length), "number"],
  ], radios, "None offered.");
  showTable(byId("detail-faults"), [
    ["Time", (fault) => clock(fault.at), "name"],
    ["Message", (fault) => fault.kind],
    ["Why", (fault) => codes.refusals[fault.reason] ?? fault.reason, "words"],
    ["Detail", (fault) => fault.detail, "words"],
  ], faults, "None lately.", (fault) => `${fault.kind} ${fault.reason}`);
}

function showSector({ summary: sector, cell, aps, ap_count }, { currency }, codes) {
  show(byId("detail-summary"), element("b", "", sectorState(sector)), " ", sector.reason);
  showFigures(byId("sector-facts"), [
    ...(cell ? [
      ["Load with offload", measuredLoad(sector), cell.measured_at && `at ${clock(cell.measured_at)}`],
      ["Load without offload", percent(sector.estimated_load), "estimate"],
      ["Taken off it", number(sector.estimated_offload_mbps, 1), `of ${number(cell.capacity_mbps)}\u00a0Mbit/s`],
    ] : []),
    ["Customers offloaded", number(sector.offloaded), `of ${number(sector.customers)}`],
  ]);
  byId("sector-cell").hidden = !cell;
  if (cell) {
    const periods = cell.loads.map(({ start, seconds, load: measured, estimated_load_without_offload: without }) =>
      ({ start, seconds, values: [100 * measured, 100 * without] }));
    load.show(periods, cell.due_until, ["Busy above", 100 * cell.busy_load]);
    show(byId("sector-money-unit"), currency);
    showMoneyTable(byId("sector-money"), ["day", "week", "month"].map((name) => [name, cell[name]]));
  }
  show(byId("sector-ap-count"), aps.length < ap_count ? `the first ${number(aps.length)} of ${number(ap_count)}` : ap_count && number(ap_count));
  showTable(byId("sector-aps"), [
    ["AP", (row) => apLink(row.ap), "name"],
    ["State", (row) => stateCell(row.state, codes)],
    WHY_COLUMN,
    bidColumn(aps, currency),
    ["Guests", (row) => number(row.guests), "number"],
  ], aps, cell ? "No AP is placed in it, or serves its customers." : "No AP serves its customers now.", (row) => row.ap);
}
