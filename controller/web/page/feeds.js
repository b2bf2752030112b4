// Asking the controller. Each feed asks by itself, so a slow answer holds up no other, and none fails in silence.

export const POLL_SECONDS = 2;
const QUIET_SECONDS = 15;

const now = () => Date.now() / 1000;

class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

async function get(path, signal) {
  // Built from the origin, because `fetch` refuses an address that holds the password used to open the page.
  const reply = await fetch(new URL(`v1/${path}`, location.origin + location.pathname), { signal });
  const text = await reply.text();
  let body;
  try {
    body = JSON.parse(text);
  } catch {
    // A proxy's error page, or its sign-in form.
  }
  if (reply.ok && body !== undefined) return body;
  if (typeof body?.detail === "string") throw new Refusal(reply.status, body.detail);
  const what = reply.ok ? "with something other than data" : `HTTP ${reply.status} ${reply.statusText}`.trim();
  throw new Error(`the controller, or a proxy in front of it, answered ${what}`);
}

export class Feed {
  value;
  receivedAt;
  /** Why the last request failed, and whether the thing asked for does not exist. */
  failure;
  isMissing = false;
  #path;
  #epoch;
  #askedAt = 0;
  #request;

  /** `path` gives what to ask for, or nothing. Unless it is `polled`, it is asked again when an epoch closes. */
  constructor(path, { polled = false, patience = polled ? 8 : 30 } = {}) {
    Object.assign(this, { path, polled, patience });
  }

  /** Whether `value` answers the present address. */
  get isCurrent() {
    return this.value !== undefined && this.answered === this.path();
  }

  forget() {
    this.#request?.abort();
    this.value = this.receivedAt = this.failure = this.#path = this.#request = undefined;
    this.isMissing = false;
  }

  /** Resolves to whether there is anything new to show. */
  async refresh(epoch) {
    const path = this.path();
    if (!path) return this.forget();
    const waited = Math.abs(now() - this.#askedAt);
    const isDue = this.polled || this.failure ? waited > POLL_SECONDS / 2 : epoch !== this.#epoch || waited > QUIET_SECONDS;
    if (path === this.#path && (this.#request || !isDue)) return false;

    this.#request?.abort();
    const request = (this.#request = new AbortController());
    [this.#path, this.#epoch, this.#askedAt] = [path, epoch, now()];
    const timer = setTimeout(() => request.abort(new Error("the controller has stopped answering")), this.patience * 1000);
    const [value, error] = await get(path, request.signal).then((body) => [body], (failure) => [undefined, failure]);
    clearTimeout(timer);
    if (request !== this.#request) return false; // The address has changed since.
    this.#request = undefined;
    this.isMissing = error?.status === 404;
    this.failure = error instanceof TypeError ? "the controller does not answer" : error?.message;
    if (!error) [this.value, this.answered, this.receivedAt] = [value, path, now()];
    return true;
  }
}
