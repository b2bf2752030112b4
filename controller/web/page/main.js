// The page is drawn from its address and from the latest answer of each feed.

import { address, go } from "./address.js";
import { apQuery, showAps, showFilters } from "./aps.js";
import { showDetail } from "./detail.js";
import { afterRelease, byId, show } from "./elements.js";
import { Feed, POLL_SECONDS } from "./feeds.js";
import { clock } from "./format.js";
import { showCellular, showStatus, showTraffic, showTrouble, showVerdict } from "./health.js";
import { CityMap } from "./map.js";
import { showCosts, showMoney, showSpend } from "./money.js";
import { showSectors } from "./sectors.js";

const STALE_SECONDS = 12;
const DRAW_MILLISECONDS = 100; // Answers come in bursts, and one drawing does for all of a burst.
const FIRST_PAGES = { page: "", sectors: "" };

const inZone = (path) => address().zone && `zones/${encodeURIComponent(address().zone)}${path}`;

function detailPath() {
  const { ap, sector } = address();
  return ap ? inZone(`/aps/${encodeURIComponent(ap)}`) : sector && inZone(`/sector?${new URLSearchParams({ name: sector })}`);
}

const general = { zones: new Feed(() => "zones"), codes: new Feed(() => "codes") };
const zonal = {
  verdict: new Feed(() => inZone("/verdict"), { polled: true }),
  status: new Feed(() => inZone(""), { polled: true }),
  health: new Feed(() => inZone("/health"), { polled: true, patience: 30 }),
  money: new Feed(() => inZone("/money")),
  epochs: new Feed(() => inZone("/epochs?count=240")),
  aps: new Feed(() => inZone(`/aps?${apQuery()}`)),
  sectors: new Feed(() => inZone("/sectors")),
  positions: new Feed(() => inZone("/positions")),
};
const detail = new Feed(detailPath, { patience: 10 });
const map = new CityMap(byId("map"), (ap) => go({ ap, sector: "" }));
let shown = address();
let drawing;

/** Says so if any figure is out of date, and returns whether the verdict is. */
function showStaleness() {
  const { verdict, status } = zonal;
  // A hidden tab or a sleeping computer asks nothing, and so has no failure to show.
  const isOld = Date.now() / 1000 - verdict.receivedAt > STALE_SECONDS;
  const failed = [...Object.values(zonal), ...Object.values(general)].filter((feed) => feed.failure);
  if (detail.failure && detail.isCurrent && !detail.isMissing) failed.push(detail);
  const cause = failed[0]?.failure ?? (isOld && "waiting for the controller");
  const since = (isOld || verdict.failure || status.failure ? status : failed[0])?.receivedAt;
  const lead = since ? `These figures are out of date since ${clock(since)}` : "Figures cannot be loaded";
  for (const alert of [byId("problem"), byId("detail-problem")]) {
    show(alert, cause && `${lead}: ${cause}.`);
    alert.hidden = !cause;
  }
  const isStale = Boolean(isOld || status.failure);
  document.body.classList.toggle("stale", isStale);
  Object.assign(byId("mode"), { hidden: isStale || !status.value, className: `badge ${status.value?.mode}` });
  show(byId("mode"), status.value?.mode);
  return Boolean(isOld || verdict.failure || general.zones.failure);
}

function draw() {
  clearTimeout(drawing);
  drawing = undefined;
  const { zone, search } = address();
  const [status, codes] = [zonal.status.value, general.codes.value];
  // Each part needs the currency and the codes' meanings.
  const value = (name) => (status && codes && zonal[name].value) || undefined;
  if (byId("zone").length !== (general.zones.value?.length ?? 0)) byId("zone").replaceChildren(...general.zones.value.map((name) => new Option(name)));
  if (byId("zone").value !== zone) byId("zone").value = zone;
  if (byId("search").value !== search) byId("search").value = search;
  document.body.classList.toggle("searching", Boolean(search.trim()));

  showVerdict(zonal.verdict.value, showStaleness());
  showStatus(status);
  showMoney(value("money"), status);
  showCosts(value("health"), status);
  const epochs = value("epochs") ?? [];
  // Until the newest epoch has been fetched, its absence is no outage.
  const now = epochs.at(-1)?.epoch === status?.last_epoch?.epoch ? (status?.time ?? 0) : 0;
  showTraffic(epochs, now);
  showSpend(epochs, now, status);
  showCellular(value("health"), status, codes);
  showTrouble(value("health"), status, codes);
  showSectors(value("sectors"));
  showFilters(status);
  if (zonal.aps.isCurrent || !zonal.aps.value) showAps(value("aps"), status, codes);
  map.show(value("positions"), codes);
  showDetail(detail, status, codes);
}

async function ask(feed) {
  const isGeneral = Object.values(general).includes(feed);
  if (!(await feed.refresh(isGeneral ? null : zonal.status.value?.last_epoch?.epoch))) return;
  if (!address().zone && general.zones.value) return go({ zone: general.zones.value[0] }, true);
  drawing ??= setTimeout(() => afterRelease().then(draw), DRAW_MILLISECONDS);
  if (feed === zonal.status) askAll(); // An epoch may have closed.
}

function askAll() {
  for (const feed of [...Object.values(general), ...Object.values(zonal), detail]) ask(feed);
}

function follow() {
  const [before, now] = [shown, (shown = address())];
  if (!now.zone && general.zones.value) return go({ zone: general.zones.value[0] }, true);
  if (now.zone !== before.zone) {
    Object.values(zonal).forEach((feed) => feed.forget());
    map.reset();
  }
  if (["zone", "ap", "sector"].some((key) => now[key] !== before[key])) {
    detail.forget();
    byId("detail").scrollTop = 0;
  }
  draw();
  askAll();
}

function poll() {
  if (document.hidden) return;
  showVerdict(zonal.verdict.value, showStaleness());
  askAll();
}

// One search is one step of the history, however many keys it takes.
byId("search").addEventListener("input", ({ target }) => go({ search: target.value, ...FIRST_PAGES }, Boolean(address().search && target.value)));
byId("zone").addEventListener("change", ({ target }) => go({ zone: target.value, ...FIRST_PAGES }));
for (const key of ["state", "version"]) byId(key).addEventListener("change", ({ target }) => go({ [key]: target.value, page: "" }));
byId("zoom-in").addEventListener("click", () => map.zoom(1.6));
byId("zoom-out").addEventListener("click", () => map.zoom(1 / 1.6));
byId("zoom-fit").addEventListener("click", () => map.reset());
addEventListener("hashchange", follow);
document.addEventListener("visibilitychange", poll);
setInterval(poll, POLL_SECONDS * 1000);
follow();
