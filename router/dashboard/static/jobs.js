// The jobs that are open, and the latest that have ended.

import { find, h, onClick, render } from "./dom.js";
import { counted, duration, moment, number, size } from "./format.js";
import { adminOnly, bar, clipped, note, state, table } from "./parts.js";

const LATEST = 100;
const ENDED_SHOWN = 5;
const EVERY_WHILE_BUSY = 2_000;
const EVERY = 5_000;

const isOpen = (job) => job.finished_at === null;
const toned = (tone, words) => h("span", { class: tone }, words);

export function watchJobs(connection, panel, onEnded) {
  const [content, older, refusal] = [".content", "#older", ".refusal"].map((each) => find(each, panel));
  // The API shows such a job as running until it has stopped.
  const cancelling = new Set();
  let jobs = [];
  let showsAll = false;

  const poller = connection.poll(panel, {
    load: (signal) => load(connection.api, jobs.filter(isOpen), signal),
    every: () => (jobs.some(isOpen) ? EVERY_WHILE_BUSY : EVERY),
    forbidden: () => render(content, adminOnly("jobs")),
    show(latest) {
      const wereOpen = new Set(jobs.filter(isOpen).map((job) => job.id));
      jobs = latest;
      draw();
      if (jobs.some((job) => wereOpen.has(job.id) && !isOpen(job))) onEnded();
    },
  });

  function draw() {
    const ended = jobs.filter((job) => !isOpen(job));
    const shown = [...jobs.filter(isOpen), ...(showsAll ? ended : ended.slice(0, ENDED_SHOWN))];
    const hadFocus = content.contains(document.activeElement);
    older.hidden = ended.length <= ENDED_SHOWN;
    render(older, showsAll ? "Show fewer" : `Show ${number(Math.max(0, ended.length - ENDED_SHOWN))} older`);
    render(content, shown.length ? list(shown, cancelling) : note("No jobs.", "Moves, drains and repairs appear here."));
    // A job that ends takes its button with it.
    if (hadFocus && !content.contains(document.activeElement)) panel.focus({ preventScroll: true });
  }

  older.addEventListener("click", () => {
    showsAll = !showsAll;
    draw();
  });
  onClick(content, "cancel", async (id) => {
    cancelling.add(Number(id));
    render(refusal);
    draw();
    try {
      await connection.api.post(`/jobs/${id}/cancel`);
    } catch (error) {
      cancelling.delete(Number(id));
      draw();
      connection.explain(error, refusal, `Job ${id} may still be running.`);
    }
    poller.refresh();
  });

  return {
    reveal() {
      poller.refresh();
      panel.focus();
    },
  };
}

/** A long job stays in sight when newer ones have pushed it off the first page. */
async function load(api, open, signal) {
  const { items, next } = await api.get("/jobs", { limit: LATEST }, signal);
  const passed = next ? open.filter((job) => job.id < items.at(-1).id) : [];
  return [...items, ...(await Promise.all(passed.map((job) => api.get(`/jobs/${job.id}`, {}, signal))))];
}

function list(jobs, cancelling) {
  const isStopping = (job) => isOpen(job) && cancelling.has(job.id);
  const cancel = (job) => {
    const about = { "aria-label": `Cancel job ${job.id}`, "aria-disabled": String(isStopping(job)) };
    return isOpen(job) && h("button", { "data-cancel": job.id, ...about }, "Cancel");
  };
  const began = (job) => h("time", { datetime: job.created_at, title: job.created_at }, moment(new Date(job.created_at)));
  const took = (job) => !isOpen(job) && duration((new Date(job.finished_at) - new Date(job.created_at)) / 1000);
  const columns = [
    ["Job", "name", (job) => [toned("muted", `#${job.id}`), ` ${job.kind}`]],
    ["Subject", "long", (job) => clipped(job.subject)],
    ["State", "", (job) => state(isStopping(job) ? "cancelling" : job.state)],
    ["Progress", "grow wrap account", (job) => (isOpen(job) ? progress(job) : outcome(job))],
    ["Created", "figure muted wide", began],
    ["Took", "figure muted", (job) => cancel(job) || took(job)],
  ];
  return table(columns, jobs, (job) => ({ "data-key": job.id }));
}

function progress({ id, state, progress: at }) {
  if (state === "queued") return toned("muted", "waiting for its turn");
  const [done, total] = at.bytes_total ? [at.bytes_done, at.bytes_total] : [at.items_done, at.items_total];
  const figures = [
    at.items_total > 1 && `${number(at.items_done)}/${number(at.items_total)}`,
    at.bytes_total && `${size(at.bytes_done)} of ${size(at.bytes_total)}`,
    at.bytes_per_second && `${size(at.bytes_per_second)}/s`,
    at.seconds_left && `${duration(at.seconds_left)} left`,
  ];
  const share = total > 0 && Math.floor((100 * done) / total);
  const meaning = { role: "progressbar", "aria-label": `Job ${id}`, "aria-valuenow": share };
  return h(
    "div",
    { class: "progress" },
    bar(total, [["own", done]], meaning),
    h("span", {}, figures.filter(Boolean).join(" · ")),
    toned("muted", at.step),
  );
}

function outcome({ state, kind, result, error }) {
  if (state === "failed") return toned("bad", error?.message);
  if (state !== "done" || !result) return null;
  if (kind === "verify") {
    if (result.problem) return toned("bad", result.problem);
    const unsound = result.replicas.filter((each) => each.state !== "sound");
    const words = unsound.map((each) => `${each.storage} ${each.state}`).join(", ");
    return words ? toned("warn", words) : toned("muted", `${counted(result.replicas.length, "replica")} sound`);
  }
  const losses = [
    result.lost?.length && `${counted(result.lost.length, "repository", "repositories")} lost`,
    result.lost_settings?.length && `${counted(result.lost_settings.length, "setting")} lost`,
    result.settings_unknown?.length && `${counted(result.settings_unknown.length, "repository", "repositories")} to check`,
  ].filter(Boolean);
  if (losses.length) return toned("warn", losses.join(", "));
  if (result.storages) return toned("muted", `now on ${result.storages.join(", ")}`);
  return "moves" in result && toned("muted", `${counted(result.moves, "move")}, ${size(result.bytes)} copied`);
}
