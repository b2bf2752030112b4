import { clock } from "./elements.js";

const LEFT = 52, RIGHT = 8, TOP = 8, BOTTOM = 20;

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value);
}

/** Each epoch's value holds for its length, and an outage shows as the zero that it was. */
function steps(epochs, value) {
  return epochs.flatMap((epoch, n) => {
    const end = epoch.closed_at + epoch.seconds;
    const next = epochs[n + 1]?.closed_at ?? end;
    const start = [epoch.closed_at, value(epoch)];
    return next > end + epoch.seconds / 2 ? [start, [end, start[1]], [end, 0], [next, 0]] : [start, [next, start[1]]];
  });
}

export function drawChart(svg, epochs, value, reference) {
  const { width, height } = svg.getBoundingClientRect();
  if (!epochs.length) return svg.replaceChildren(shape("text", { x: LEFT, y: height / 2 }, "No epoch has closed yet."));
  const main = steps(epochs, value);
  const [first, last] = [main[0][0], main.at(-1)[0]];
  const top = roundUp(Math.max(...epochs.map(reference ?? value)) || 1);
  const x = (time) => LEFT + ((time - first) / (last - first)) * (width - LEFT - RIGHT);
  const y = (level) => height - BOTTOM - (level / top) * (height - TOP - BOTTOM);
  const points = (line) => line.map(([time, level]) => `${x(time)},${y(level)}`).join(" ");
  svg.replaceChildren(
    ...[0, top / 2, top].flatMap((level) => [
      shape("line", { class: "grid", x1: LEFT, x2: width - RIGHT, y1: y(level), y2: y(level) }),
      shape("text", { x: LEFT - 6, y: y(level) + 4, "text-anchor": "end" }, level.toLocaleString("en")),
    ]),
    shape("text", { x: LEFT, y: height - 4 }, clock(first)),
    shape("text", { x: width - RIGHT, y: height - 4, "text-anchor": "end" }, clock(last)),
    shape("polygon", { class: "area", points: points([[first, 0], ...main, [last, 0]]) }),
    shape("polyline", { class: "main", points: points(main) }),
    ...(reference ? [shape("polyline", { class: "reference", points: points(steps(epochs, reference)) })] : []),
  );
}
