// Numbers, times and words.

import { h } from "./dom.js";

const UNITS = [
  ["d", 48 * 3600, 86400],
  ["h", 90 * 60, 3600],
  ["min", 90, 60],
  ["s", 0, 1],
];
const EXACT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });
const LONGEST_WHOLE = 28;
let skew = 0;

/** "In 3 min" is told by the gateway's clock, whatever this machine's says. */
export function setClock(now) {
  skew = Date.parse(now) - Date.now();
}

export const now = () => Date.now() + skew;
export const number = (value) => value.toLocaleString(undefined, { maximumFractionDigits: 6 });
export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const words = (name) => capital(name.replaceAll("_", " "));
export const sentence = (text) => capital(text).replace(/[^.]$/, "$&.");
export const exact = (at) => EXACT.format(new Date(at));

/** The time of day, with the date unless that is today. */
export function clock(at) {
  const moment = new Date(at);
  const day = moment.toDateString() === new Date(now()).toDateString() ? {} : { month: "short", day: "numeric" };
  return moment.toLocaleString(undefined, { ...day, hour: "2-digit", minute: "2-digit" });
}

/** Long ids tend to differ at one end or the other, so the middle goes. */
export function short(text) {
  const letters = [...text];
  return letters.length > LONGEST_WHOLE ? `${letters.slice(0, 13).join("")}…${letters.slice(-8).join("")}` : text;
}

export function percent(share) {
  if (share > 0 && share < 0.001) return "<0.1%";
  if (share < 1 && share > 0.999) return ">99.9%";
  return share.toLocaleString(undefined, { style: "percent", maximumFractionDigits: 1 });
}

export function when(at, present = "just now") {
  const ahead = (Date.parse(at) - now()) / 1000;
  const [unit, , size] = UNITS.find(([, from]) => Math.abs(ahead) >= from);
  const span = `${Math.round(Math.abs(ahead) / size)}\u00a0${unit}`;
  const text = ahead >= 0.5 ? `in ${span}` : ahead > -2 ? present : `${span} ago`;
  return h("time", { datetime: at, title: exact(at) }, text);
}

/** Whom or what one count is kept for. */
export function owner(per) {
  const named = Object.entries(per).map(([field, value]) => (value ? `${field} ${short(value)}` : `no ${field}`));
  return named.join(", ");
}

export function addressees({ recipients, recipient_count: total, count: merged, last_refused_at: last }, most = 1) {
  if (last) return count(merged, "merged refusal");
  if (!total) return "Unnamed recipients"; // a segment, a broadcast, or somebody who was erased
  const shown = recipients.slice(0, most);
  return shown.join(", ") + (total > shown.length ? ` +${number(total - shown.length)}` : "");
}
