// The span of time that the overview covers. It is part of the address: `#/?range=24h`.

import { h } from "./dom.js";
import { now } from "./format.js";
import { hrefOf } from "./parts.js";

const last = (since, label) => ({ label, title: `in the last ${label}`, bounds: () => ({ since }) });
const RANGES = new Map([
  ["", last("10m", "10 minutes")],
  ["1h", { ...last("1h", "hour"), label: "1 hour" }],
  ["24h", last("24h", "24 hours")],
  ["yesterday", { label: "Yesterday", title: "yesterday", bounds: () => ({ since: midnight(-1), until: midnight(0) }) }],
  ["7d", last("7d", "7 days")],
  ["30d", last("30d", "30 days")],
]);

export const rangeOf = (name) => RANGES.get(name) ?? RANGES.get("");

export function rangePicker(chosen) {
  const each = ([name, range]) =>
    h("a", { href: hrefOf("", "", { range: name }), "aria-current": range === chosen && "true" }, range.label);
  return h("div.ranges", { role: "group", "aria-label": "Time range" }, [...RANGES].map(each));
}

/** In the browser's time zone, so many days from today. */
function midnight(days) {
  const day = new Date(now());
  return new Date(day.getFullYear(), day.getMonth(), day.getDate() + days).toISOString();
}
