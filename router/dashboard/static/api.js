// The admin API, as one token sees it.

const TIMEOUT = 20_000;
// Found from this file, so that a proxy can serve the router under a prefix.
const ROOT = new URL("..", import.meta.url);

/** The router responded with an error. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Nothing answered, or something that is not a router did, such as a proxy in front of it. */
export class Unreachable extends Error {
  constructor(cause) {
    super("The router does not answer.");
    this.timedOut = cause?.name === "TimeoutError";
  }
}

export class Api {
  #authorization;

  constructor(token) {
    // fetch sends each character as one byte, and the router expects UTF-8.
    this.#authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  }

  get(path, query = {}, signal = undefined) {
    const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
    return this.#call(`${path}?${given}`, { method: "GET", signal });
  }

  post(path, body, timeout = TIMEOUT) {
    return this.#call(path, { method: "POST", body: body && JSON.stringify(body) }, timeout);
  }

  async #call(path, { method, body, signal }, timeout = TIMEOUT) {
    let response, decoded;
    try {
      response = await fetch(new URL(`api/v1${path}`, ROOT), {
        method,
        body,
        headers: { Authorization: this.#authorization, ...(body && { "Content-Type": "application/json" }) },
        signal: AbortSignal.any([AbortSignal.timeout(timeout), ...(signal ? [signal] : [])]),
        cache: "no-store",
        redirect: "error",
      });
      decoded = await response.json();
    } catch (cause) {
      throw new Unreachable(cause);
    }
    if (response.ok) return decoded;
    throw decoded?.error?.message ? new Refusal(response.status, decoded.error.message) : new Unreachable();
  }
}
