// A canvas, because a city's 40,000 marks are too many for the DOM.

const METRES_PER_DEGREE = 111195;
const NOWHERE = { aps: [], customers: [] };

export class CityMap {
  #canvas;
  #positions = NOWHERE;
  #states = {};
  #view = null; // The centre in degrees, and pixels to a degree of latitude.
  #steered = false;

  constructor(canvas, onPick) {
    this.#canvas = canvas;
    let dragged = 0;
    canvas.addEventListener("pointerdown", () => (dragged = 0));
    canvas.addEventListener("pointermove", (event) => {
      if (!event.buttons || (event.pointerType === "touch" && !this.#steered)) return;
      dragged += Math.abs(event.movementX) + Math.abs(event.movementY);
      this.#steer(event.movementX, event.movementY, 1);
    });
    canvas.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return; // The wheel alone scrolls the page. A trackpad's pinch comes with Ctrl.
      event.preventDefault();
      const zoom = event.deltaY < 0 ? 1.25 : 0.8;
      const [x, y] = [event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2];
      this.#steer(x / zoom - x, y / zoom - y, zoom);
    });
    canvas.addEventListener("dblclick", () => this.reset());
    canvas.addEventListener("click", (event) => {
      let [nearest, reach] = [null, event.pointerType === "touch" ? 22 : 8];
      for (const ap of this.#positions.aps) {
        const [x, y] = this.#pixel(ap);
        const distance = Math.hypot(x - event.offsetX, y - event.offsetY);
        if (distance < reach) [nearest, reach] = [ap, distance];
      }
      if (nearest && dragged < 4) onPick(nearest[3]);
    });
    new ResizeObserver(() => this.#refit()).observe(canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#draw());
  }

  reset() {
    this.#steered = false;
    this.#canvas.classList.remove("zoomed");
    this.#refit();
  }

  zoom(factor) {
    this.#steer(0, 0, factor);
  }

  show(positions = NOWHERE, codes) {
    if (positions === this.#positions) return;
    [this.#positions, this.#states] = [positions, codes?.ap_states];
    this.#refit();
  }

  #refit() {
    const { aps, customers } = this.#positions;
    if (!this.#steered) this.#fit(aps.length ? aps : customers);
    this.#draw();
  }

  #fit(marks) {
    this.#view = null;
    if (!marks.length) return;
    // One AP that gives a false position must not shrink the city to a dot.
    const skip = Math.floor(marks.length / 200);
    const [[south, north], [west, east]] = [0, 1].map((axis) => {
      const sorted = Float64Array.from(marks, (mark) => mark[axis]).sort();
      return [sorted[skip], sorted.at(-1 - skip)];
    });
    const latitude = (south + north) / 2;
    const squeeze = Math.cos((latitude * Math.PI) / 180);
    const margin = 100 / METRES_PER_DEGREE;
    const { clientWidth, clientHeight } = this.#canvas;
    const scale = 0.95 * Math.min(clientWidth / ((east - west) * squeeze + margin), clientHeight / (north - south + margin));
    this.#view = { latitude, longitude: (west + east) / 2, squeeze, scale };
  }

  #steer(right, down, zoom) {
    const view = this.#view;
    if (!view) return;
    // A finger scrolls the page, until the map has been zoomed and there is somewhere to drag it to.
    if (zoom !== 1) this.#canvas.classList.add("zoomed");
    view.longitude -= right / view.scale / view.squeeze;
    view.latitude += down / view.scale;
    view.scale *= zoom;
    this.#steered = true;
    this.#draw();
  }

  #pixel([latitude, longitude]) {
    const view = this.#view;
    const ratio = window.devicePixelRatio;
    return [
      this.#canvas.width / ratio / 2 + (longitude - view.longitude) * view.squeeze * view.scale,
      this.#canvas.height / ratio / 2 - (latitude - view.latitude) * view.scale,
    ];
  }

  #draw() {
    const canvas = this.#canvas;
    if (!canvas.clientWidth) return;
    const ratio = window.devicePixelRatio;
    [canvas.width, canvas.height] = [canvas.clientWidth * ratio, canvas.clientHeight * ratio];
    const pen = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    const use = (name) => (pen.fillStyle = style.getPropertyValue(`--${name}`));
    pen.scale(ratio, ratio);
    pen.font = "12px system-ui, sans-serif";
    use("quiet");
    if (!this.#view) return pen.fillText("No AP or customer has given a position.", 4, 20);

    const perMetre = this.#view.scale / METRES_PER_DEGREE;
    const size = Math.min(9, Math.max(this.#positions.aps.length > 2000 ? 2 : 4, 12 * perMetre));
    const mark = (kind, marks, side, round) => {
      use(kind);
      for (const [x, y] of marks.map((position) => this.#pixel(position))) {
        if (round && side > 3) {
          pen.beginPath();
          pen.arc(x, y, side / 2, 0, 2 * Math.PI);
          pen.fill();
        } else pen.fillRect(x - side / 2, y - side / 2, side, side);
      }
    };
    const { aps, customers } = this.#positions;
    mark("offloaded", customers.filter((customer) => customer[2]), size * 0.55, true);
    for (const kind of ["idle", "leased", "unavailable"]) mark(kind, aps.filter((ap) => this.#states[ap[2]]?.group === kind), size);
    mark("cellular", customers.filter((customer) => !customer[2]), size * 0.7, true);

    const metres = 10 ** Math.floor(Math.log10(160 / perMetre));
    use("quiet");
    pen.fillRect(4, canvas.clientHeight - 4, metres * perMetre, 2);
    pen.fillText(metres >= 1000 ? `${metres / 1000} km` : `${metres} m`, 4, canvas.clientHeight - 9);
  }
}
