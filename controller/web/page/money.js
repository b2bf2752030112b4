// Does it pay?

import { Chart } from "./chart.js";
import { byId, element, show, showFigures, showTable } from "./elements.js";
import { count, money, NONE, number, percent, perHour, span } from "./format.js";
import { EPOCH_CHART } from "./health.js";

const PERIODS = { now: "Now, per hour", day: "Today", week: "This week", month: "This month" };

const spend = new Chart(byId("spend"), { ...EPOCH_CHART, names: ["Agreed"], format: (units) => money(units * 1e6) });

const sign = (micros) => (micros > 0 ? "gain" : micros < 0 ? "loss" : "");

export function showMoneyTable(table, balances) {
  const amount = (own, micros) => money(micros, [own.paid_micros, own.estimated_avoided_micros]);
  showTable(table, [
    ["Period", ([name]) => PERIODS[name]],
    ["Paid", ([, own]) => amount(own, own.paid_micros), "number"],
    ["Avoided*", ([, own]) => amount(own, own.estimated_avoided_micros), "number"],
    ["Net*", ([, own]) => element("span", sign(own.estimated_net_micros), amount(own, own.estimated_net_micros)), "number"],
  ], balances, "");
}

export function showMoney(figures, status) {
  show(byId("money-unit"), figures?.currency);
  showMoneyTable(byId("money"), figures ? Object.keys(PERIODS).map((name) => [name, figures[name]]) : []);
  show(byId("money-note"), figures && [
    figures.day.estimated_avoided_micros === null
      ? "* The cost avoided can be estimated once the controller's settings have a [cells] section."
      : "* Estimates, from your cells' loads and costs.",
    status?.mode === "shadow" ? "Shadow mode pays nobody." : "Now is what the last close agreed; the rest is settled, by UTC days.",
  ].join(" "));
}

export function showCosts(health, status) {
  if (!health) return show(byId("costs"));
  const { last_close: close, seconds } = health;
  const cap = status.daily_cap_micros;
  showFigures(byId("costs"), [
    ["Committed today", money(status.spent_today_micros), (cap === null ? "" : `of ${money(cap)} `) + status.currency],
    ["Cost per GB", money(health.paid_micros_per_gb), `${status.currency}, over ${span(seconds)}`],
    [
      "Spend on APs with no rival",
      close?.amount_micros ? percent(close.unrivalled_micros / close.amount_micros) : NONE,
      close?.unrivalled_aps && `to ${count(close.unrivalled_aps, "AP")}`,
    ],
    ["Moves per customer-hour", number(health.moves_per_customer_hour, 1), `over ${span(seconds)}`],
  ]);
}

export function showSpend(epochs, now, status) {
  show(byId("spend-unit"), status && `${status.currency} an hour${status.mode === "shadow" ? ", were it live" : ""}`);
  spend.show(epochs.map(({ closed_at: start, seconds, amount_micros, welcome_micros }) =>
    ({ start, seconds, values: [perHour(amount_micros + welcome_micros, seconds) / 1e6] })), now);
}
