// A chart of values that each hold for a period. Where there is no period, there is a gap.

import { element, shape, show } from "./elements.js";
import { clock } from "./format.js";

const LEFT = 46, RIGHT = 4, TOP = 6, BOTTOM = 18;
const AXIS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const STEPS = { ArrowLeft: -1, ArrowRight: 1, PageUp: -10, PageDown: 10, Home: -Infinity, End: Infinity };

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value);
}

/** Puts a period with no values wherever one is missing, up to `now`. A close that is a little late is no gap. */
function withGaps(periods, now) {
  return periods.flatMap((period, n) => {
    const end = period.start + period.seconds;
    const next = periods[n + 1]?.start ?? Math.max(now, end);
    if (next - end > period.seconds / 2) return [{ ...period, end }, { start: end, end: next, values: null }];
    return [{ ...period, end: periods[n + 1] ? next : end }];
  });
}

function runs(periods) {
  const found = [[]];
  for (const period of periods) period.values ? found.at(-1).push(period) : found.push([]);
  return found.filter((run) => run.length);
}

export class Chart {
  #svg = shape("svg", { tabindex: 0, role: "img" });
  #readout = element("figcaption", "");
  #options;
  #periods = [];
  #level = null;
  #chosen = null; // A time, so that the choice stays put as periods are added.
  #timeAt = () => null;

  /** `names` are of the series: the first is filled, and the second dashed. */
  constructor(figure, options) {
    this.#options = options;
    const svg = this.#svg;
    svg.setAttribute("aria-label", `${figure.ariaLabel}. The arrow keys step through its values.`);
    figure.append(this.#readout, svg);
    const point = (event) => this.#choose(this.#timeAt(event.clientX - svg.getBoundingClientRect().left));
    svg.addEventListener("pointermove", point);
    svg.addEventListener("pointerdown", point);
    svg.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && this.#choose(null));
    svg.addEventListener("blur", () => this.#choose(null));
    svg.addEventListener("keydown", (event) => {
      if (!(event.key in STEPS) || event.altKey || !this.#periods.length) return;
      event.preventDefault();
      const index = Math.max(0, Math.min(this.#periods.length - 1, this.#index() + STEPS[event.key]));
      this.#choose(this.#periods[index].start);
    });
    new ResizeObserver(() => this.#draw()).observe(figure);
  }

  /** Each period has a `start`, `seconds` and `values`. `level` is a name and a value to draw a line at. */
  show(periods, now, level = null) {
    [this.#periods, this.#level] = [withGaps(periods, now), level];
    this.#draw();
  }

  #choose(time) {
    this.#chosen = time;
    this.#readout.ariaLive = time === null ? "off" : "polite";
    this.#draw();
  }

  #index() {
    return Math.max(0, this.#periods.findLastIndex((period) => period.start <= (this.#chosen ?? Infinity)));
  }

  #draw() {
    const { names, format, whenEmpty, whenMissing } = this.#options;
    const periods = this.#periods;
    const { width, height } = this.#svg.getBoundingClientRect();
    if (!periods.length || !width) {
      show(this.#readout, whenEmpty);
      return show(this.#svg);
    }
    const [first, last] = [periods[0].start, periods.at(-1).end];
    const top = roundUp(Math.max(this.#level?.[1] ?? 0, ...periods.flatMap((period) => period.values ?? [])) || 1);
    const x = (time) => LEFT + ((time - first) / (last - first)) * (width - LEFT - RIGHT);
    const y = (value) => height - BOTTOM - (value / top) * (height - TOP - BOTTOM);
    this.#timeAt = (pixel) => first + ((pixel - LEFT) / (width - LEFT - RIGHT)) * (last - first);
    const points = (run, n) => run.map(({ start, end, values }) => `${x(start)},${y(values[n])} ${x(end)},${y(values[n])}`).join(" ");
    const across = (kind, value) => shape("line", { class: kind, x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) });
    const band = (kind, { start, end }) =>
      shape("rect", { class: kind, x: x(start), width: Math.max(1, x(end) - x(start)), y: TOP, height: y(0) - TOP });
    const chosen = periods[this.#index()];

    show(this.#svg,
      ...periods.filter((period) => !period.values).map((period) => band("gap", period)),
      ...[0, top / 2, top].flatMap((value) => [
        across("grid", value),
        shape("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, AXIS.format(value)),
      ]),
      shape("text", { x: LEFT, y: height - 3 }, clock(first)),
      shape("text", { x: width - RIGHT, y: height - 3, "text-anchor": "end" }, clock(last)),
      ...runs(periods).flatMap((run) => [
        shape("polygon", { class: "area", points: `${x(run[0].start)},${y(0)} ${points(run, 0)} ${x(run.at(-1).end)},${y(0)}` }),
        ...names.map((_, n) => shape("polyline", { class: n ? "reference" : "main", points: points(run, n) })),
      ]),
      this.#level && across("level", this.#level[1]),
      this.#chosen !== null && band("cursor", chosen),
    );
    const reading = (kind, name, value) => element("span", kind, `${name} `, element("b", "", format(value)), " ");
    show(this.#readout,
      ...(chosen.values
        ? [element("span", "", `${clock(chosen.start)} `), ...names.map((name, n) => reading(n ? "reference" : "main", name, chosen.values[n]))]
        : [element("span", "", `${clock(chosen.start)} to ${clock(chosen.end)}: ${whenMissing}`)]),
      this.#level && reading("level", ...this.#level),
    );
  }
}
