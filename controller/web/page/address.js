// What the page shows is in its address, after the #, so that a link can be shared and Back works.

import { element } from "./elements.js";

const KEYS = ["zone", "search", "state", "version", "page", "sectors", "ap", "sector"];

export function address() {
  const given = new URLSearchParams(location.hash.slice(1));
  return Object.fromEntries(KEYS.map((key) => [key, given.get(key) ?? ""]));
}

const hashWith = (changes) =>
  `#${new URLSearchParams(Object.entries({ ...address(), ...changes }).filter(([, value]) => value))}`;

/** With `replace`, Back skips the present address. */
export function go(changes, replace = false) {
  const target = new URL(hashWith(changes), document.URL);
  if (target.hash !== location.hash) history[replace ? "replaceState" : "pushState"](null, "", target);
  dispatchEvent(new Event("hashchange"));
}

export const apLink = (ap) => element("a", { href: hashWith({ ap, sector: "" }) }, ap);

export const sectorLink = (sector) => element("a", { href: hashWith({ sector, ap: "" }) }, sector);
