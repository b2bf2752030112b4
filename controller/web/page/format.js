export const NONE = "\u2013";

const isMissing = (value) => value === null || value === undefined;

// Making a formatter costs far more than using one.
const BY_DIGITS = [0, 1, 2, 3, 4, 5, 6].map((digits) =>
  new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }));

export const number = (value, digits = 0) => (isMissing(value) ? NONE : BY_DIGITS[digits].format(value));

export const percent = (share) => (isMissing(share) ? NONE : `${number(share * 100)}%`);

export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;

/** In cents, or with enough decimals for three digits of the largest of its `peers`, so that they line up. */
export function money(micros, peers = [micros]) {
  if (isMissing(micros)) return NONE;
  const largest = Math.max(...peers.map((peer) => Math.abs(peer ?? 0)));
  const digits = largest ? Math.min(6, Math.max(2, 8 - Math.floor(Math.log10(largest)))) : 2;
  return number(micros / 1e6, digits).replace("-", "\u2212");
}

export const moneyColumn = (heading, rows, micros) => [heading, (row) => money(micros(row), rows.map(micros)), "number"];

export const perHour = (micros, seconds) => (micros * 3600) / seconds;

/** In the browser's time zone, and with the date unless it is today. */
export function clock(seconds) {
  const time = new Date(seconds * 1000);
  const isToday = time.toDateString() === new Date().toDateString();
  const date = isToday ? "" : `${time.toLocaleDateString("en-GB", { day: "numeric", month: "short" })} `;
  return date + time.toLocaleTimeString("en-GB");
}

export const day = (seconds) => new Date(seconds * 1000).toLocaleDateString("en-GB", { dateStyle: "medium" });

export function span(seconds) {
  if (seconds < 120) return `${number(seconds)}\u00a0s`;
  return seconds < 7200 ? `${number(seconds / 60)}\u00a0min` : `${number(seconds / 3600)}\u00a0h`;
}
