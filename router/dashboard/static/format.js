// Figures in words, written as the command line writes them.

export const NOTHING = "–";
const UNITS = ["KiB", "MiB", "GiB", "TiB", "PiB"];

export const number = (count) => count.toLocaleString("en");
export const counted = (count, one, many = `${one}s`) => `${number(count)} ${count === 1 ? one : many}`;
export const sum = (items, of) => items.reduce((total, item) => total + (of(item) ?? 0), 0);
export const clock = (date) => date.toLocaleTimeString("en-GB");

export function size(bytes) {
  if (bytes === null || bytes === undefined) return NOTHING;
  if (bytes < 1024) return `${bytes} B`;
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), UNITS.length);
  return `${(bytes / 1024 ** power).toFixed(1)} ${UNITS[power - 1]}`;
}

/** Rounded down, so that 100% means all of it. */
export function percent(part, whole) {
  const share = whole ? (100 * part) / whole : 0;
  return `${share > 99 ? Math.floor(share * 10) / 10 : Math.floor(share)}%`;
}

export function duration(seconds) {
  if (seconds < 1) return "<1 s";
  if (seconds < 60) return `${Math.floor(seconds)} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)} h ${Math.floor(seconds / 60) % 60} min`;
  return `${Math.floor(seconds / 86400)} days`;
}

export function moment(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  const day = date.toLocaleDateString("en-GB", { day: "numeric", month: "short" });
  return isToday ? clock(date) : `${day} ${clock(date).slice(0, 5)}`;
}
