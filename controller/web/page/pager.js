// Previous and Next for a list, whose page is in the address.

import { address, go } from "./address.js";
import { show } from "./elements.js";
import { number } from "./format.js";

export class Pager {
  #pages = 1;

  constructor(key, rows, previous, next, label) {
    Object.assign(this, { key, rows, previous, next, label });
    previous.addEventListener("click", () => this.#turn(this.page - 1));
    next.addEventListener("click", () => this.#turn(this.page + 1));
  }

  get page() {
    return Math.min(1e6, Math.max(1, parseInt(address()[this.key], 10) || 1));
  }

  get offset() {
    return (this.page - 1) * this.rows;
  }

  /** Returns false if the address is past the end of the list, and then moves it to the last page. */
  show(matches) {
    this.#pages = Math.max(1, Math.ceil(matches / this.rows));
    if (this.page > this.#pages) {
      queueMicrotask(() => this.#turn(this.page, true));
      return false;
    }
    const range = `${number(this.offset + 1)} to ${number(Math.min(matches, this.offset + this.rows))} of `;
    show(this.label, matches && (this.#pages > 1 ? range : "") + number(matches));
    // A button that is really disabled would drop the keyboard's focus.
    this.previous.ariaDisabled = this.page === 1;
    this.next.ariaDisabled = this.page === this.#pages;
    this.next.parentNode.hidden = this.#pages === 1;
    return true;
  }

  #turn(wanted, replace = false) {
    const page = Math.max(1, Math.min(this.#pages, wanted));
    go({ [this.key]: page > 1 ? page : "" }, replace);
    if (!replace && this.label.getBoundingClientRect().top < 0) this.label.closest("section").scrollIntoView();
  }
}
