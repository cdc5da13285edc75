// The admin API, as one token sees it.

const PATIENCE = 20_000;
// Found from this file, so that a proxy can serve the router under a prefix.
const ROOT = new URL("..", import.meta.url);

/** The router said no. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Nothing answered, or something that is not a router did, such as a proxy in front of it. */
export class Away extends Error {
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

  get(route, query = {}, signal = undefined) {
    const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
    return this.#call(`${route}?${given}`, { method: "GET", signal });
  }

  post(route, body, patience = PATIENCE) {
    return this.#call(route, { method: "POST", body: body && JSON.stringify(body) }, patience);
  }

  async #call(route, { method, body, signal }, patience = PATIENCE) {
    let response, answer;
    try {
      response = await fetch(new URL(`api/v1${route}`, ROOT), {
        method,
        body,
        headers: { Authorization: this.#authorization, ...(body && { "Content-Type": "application/json" }) },
        signal: AbortSignal.any([AbortSignal.timeout(patience), ...(signal ? [signal] : [])]),
        cache: "no-store",
        redirect: "error",
      });
      answer = await response.json();
    } catch (cause) {
      throw new Away(cause);
    }
    if (response.ok) return answer;
    throw answer?.error?.message ? new Refusal(response.status, answer.error.message) : new Away();
  }
}
