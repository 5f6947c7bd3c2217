// The pieces that pages are made of.

import { search } from "./api.js";
import { h, patch } from "./dom.js";
import { number, owner, sentence, when, words } from "./format.js";

const REFRESH_EVERY = 3000;
const TONES = {
  good: ["sent", "ok", "allow", "allowed", "subscribed", "delivered", "read", "open"],
  info: ["deferred", "defer", "sending", "wait", "waited", "trimmed"],
  warn: ["undeliverable", "drop", "dropped", "expired", "paused", "backing_off", "exceeded", "trying"],
  bad: ["failed", "failing", "credential_refused", "opted_out", "unsubscribed", "undelivered", "closed"],
  stop: ["rejected", "reject"],
  odd: ["unknown", "shadow"],
};

export const tone = (state) => Object.keys(TONES).find((name) => TONES[name].includes(state)) ?? "plain";
export const badge = (state, label = words(state)) => h(`span.badge.${tone(state)}`, label);
export const none = () => h("span.muted", "–");
export const button = (label, onclick, kind = "plain") =>
  h(`button.${kind}`, { type: "button", onclick }, label);
export const field = (label, control) => h("label.field", h("span", label), control);
export const empty = (title, hint) => h("div.empty", h("strong", title), h("p", hint));
export const problem = (error) => h("p.notice.bad", { role: "alert" }, sentence(error.message));

export const hrefOf = (page, name, query) =>
  `#/${page}${name ? `/${encodeURIComponent(name)}` : ""}${search(query)}`;
export const link = (text, page, name, query) => h("a", { href: hrefOf(page, name, query) }, text);
export const deliveries = (text, filters) => link(text, "deliveries", "", filters);

export function heading(title, about, ...actions) {
  return h(
    "header.heading",
    h("div", h("h1", { tabindex: -1 }, title), h("p", about)),
    h("div.actions", actions),
  );
}

export function card(title, aside, ...content) {
  return h(
    "section.card",
    { "aria-label": title },
    h("header", h("h2", title), h("span.muted", aside)),
    content,
  );
}

/** A select of `options`, which map each value to its label. */
export function choice(name, options, chosen) {
  const each = ([value, label]) => h("option", { value, selected: value === chosen }, label);
  return h("select", { name }, options.map(each));
}

/** Each column is `[title, cell(row), class]`. On a phone, rows stack and the titles move beside their cells. */
export function table(columns, rows) {
  const head = columns.map(([title, , kind = "text"]) => h(`th.${kind}`, { scope: "col" }, title));
  const cell = (row, [title, content, kind = "text"]) => {
    const [label, value] = [typeof title === "string" && title, content(row)];
    return h(`td.${kind}${value ? "" : ".blank"}`, { "data-label": label }, h("div", value || none()));
  };
  const body = rows.map((row) =>
    h(
      "tr",
      columns.map((column) => cell(row, column)),
    ),
  );
  return h("table", h("thead", h("tr", head)), h("tbody", body));
}

export function facts(pairs) {
  return h(
    "dl.facts",
    pairs.filter(([, value]) => value).map(([name, value]) => [h("dt", name), h("dd", value)]),
  );
}

export const fullness = ({ used, max }) => (max ? used / max : 1);

/** `used` is null if it is not known. */
export function meter(title, usage, { detail = owner(usage.per), shadow = false, href } = {}) {
  const share = fullness(usage);
  const level = shadow ? "odd" : share >= 1 ? "bad" : share >= 0.8 ? "warn" : "accent";
  const name = title.textContent ?? title;
  const values = { role: "meter", "aria-label": name, "aria-valuenow": Math.min(usage.used, usage.max), "aria-valuemax": usage.max };
  return h(
    href ? "a.meter" : "div.meter",
    { href },
    h(
      "div.between",
      h("span.name", { title: name }, title),
      h("span.amount", usage.used === null ? "unknown" : h("b", number(usage.used)), ` of ${number(usage.max)}`),
    ),
    h(
      `div.track.${usage.used === null ? "gap" : level}`,
      usage.used === null ? {} : values,
      usage.used > 0 && h("div", { style: `width: ${Math.min(100, share * 100)}%` }),
    ),
    (detail || usage.frees_at) &&
      h(
        "div.between.small.muted",
        h("span.name", { title: detail }, detail),
        usage.frees_at && h("span", "frees up ", when(usage.frees_at, "now")),
      ),
  );
}

/** A region that is drawn again every few seconds until `signal` ends it. `draw` is given a way to do so at once. */
export async function live(signal, draw) {
  const warning = h("p.notice.warn", { role: "status", hidden: true });
  let latest = 0;
  const refresh = async () => {
    const turn = ++latest;
    try {
      const next = h("div.stack", await draw(refresh));
      if (turn === latest) patch(region, next);
      warning.hidden = true;
    } catch (error) {
      warning.textContent = `This page is out of date: ${error.message}. Trying again.`;
      warning.hidden = false;
    }
  };
  const keepFresh = async () => {
    if (signal.aborted) return;
    if (!document.hidden) await refresh();
    setTimeout(keepFresh, REFRESH_EVERY);
  };
  const region = h("div.stack", await draw(refresh));
  setTimeout(keepFresh, REFRESH_EVERY);
  return [warning, region];
}
