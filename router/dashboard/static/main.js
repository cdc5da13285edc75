// Signing in and out.

import { Api } from "./api.js";
import { openPanels } from "./panels.js";
import { find, render, showView } from "./dom.js";

const KEY = "millpond-token";

/** A browser can be set to refuse all storage. The token then lasts until the page is reloaded. */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

function askForToken(reason) {
  withStorage((storage) => storage.removeItem(KEY));
  document.title = "Millpond";
  const view = showView("sign-in-view");
  const [field, button, refusal] = ["#token", "button", "#refusal"].map((each) => find(each, view));
  render(refusal, reason);
  field.focus();
  find("form", view).addEventListener("submit", async (event) => {
    event.preventDefault();
    const token = field.value.trim();
    button.disabled = true;
    render(refusal);
    try {
      await new Api(token).get("/repositories", { limit: 1 });
    } catch (error) {
      render(refusal, error.status === 401 ? "The cluster does not accept this token." : error.message);
      button.disabled = false;
      field.select();
      return;
    }
    withStorage((storage) => storage.setItem(KEY, token));
    enter(token);
  });
}

function enter(token) {
  const session = new AbortController();
  const leave = (reason) => {
    if (session.signal.aborted) return;
    session.abort();
    askForToken(reason);
  };
  openPanels(new Api(token), session.signal, {
    onRejected: () => leave("The token has been revoked or has expired. Sign in with another."),
    onSignOut: () => {
      history.replaceState(null, "", location.pathname);
      leave();
    },
  });
}

const remembered = withStorage((storage) => storage.getItem(KEY));
if (remembered) enter(remembered);
else askForToken();
