// Who has used a limit, and when it will be full.

import { get } from "./api.js";
import { h } from "./dom.js";
import { clock, number, owner, percent, short, sum, when } from "./format.js";
import { card, deliveries, hrefOf, link } from "./parts.js";

const BY = ["campaign", "client", "class"];
const ROWS_SHOWN = 12;
const UNITS = { cost: "spent", streak: "messages" };
const OTHER = "Smaller users, and what was counted from outside the gateway";

/** Such a policy has too many counts to list, and a gateway only knows of those that it has met lately. */
export const hasManyCounts = ({ per }) => per.some((field) => ["person", "recipient", "content"].includes(field));

/** The page for one count of a policy. */
export function usageHref(policy, { per }) {
  const pairs = hasManyCounts(policy) ? [] : Object.entries(per);
  const named = pairs.map(([field, value]) => `${field}=${encodeURIComponent(value)}`);
  return hrefOf("policies", policy.name, { per: named.join("&") });
}

export async function usage(policy, per) {
  const all = await Promise.all(BY.map((by) => get("usage", { policy: policy.name, by, per })));
  const [{ used, max, unit, window, since }] = all;
  const isMany = hasManyCounts(policy);
  const whose = per
    ? [`For ${owner(Object.fromEntries(new URLSearchParams(per)))}. `, link("Show all", "policies", policy.name)]
    : policy.per.length > 0 && `For every ${policy.per.join(" and ")} together`;
  const span = isMany && policy.kind === "follow_up" ? `since ${clock(since)}` : window;
  return [
    card(
      "Usage",
      whose,
      h(
        "div.headline",
        h("p", h("b", number(used)), max !== null && ` of ${number(max)}`, ` ${UNITS[unit] ?? unit} ${span}`),
        !isMany && used > 0 && forecast(all[0]),
      ),
    ),
    used > 0 && h("div.thirds", all.map(breakdown)),
  ];
}

function forecast({ used, max, full_at: at }) {
  if (max !== null && used >= max) return h("p.notice.bad", "It is full now.");
  const subject = max === null ? "the fullest count" : "it";
  if (!at) return h("p.notice.good", `At the present rate ${subject} will not fill up.`);
  return h("p.notice.warn", h("span", `At the present rate ${subject} is full at ${clock(at)} (`, when(at, "now"), ")."));
}

function breakdown({ by, rows, used: whole, since }) {
  const title = (name) => {
    if (name === null) return h("span.muted", `No ${by}`);
    if (name === "other") return h("span.muted", { title: OTHER }, "Other");
    return by === "class" ? short(name) : deliveries(short(name), { [by]: name, since });
  };
  const row = ({ name, used }) =>
    h(
      "li.meter",
      h(
        "div.between",
        h("span.name", { title: name }, title(name)),
        h("span.amount", h("b", number(used)), ` · ${percent(used / whole)}`),
      ),
      h(`div.track.${name && name !== "other" ? "accent" : "plain"}`, h("div", { style: `width: ${(used / whole) * 100}%` })),
    );
  const named = rows.filter(({ name }) => name !== "other").slice(0, ROWS_SHOWN);
  const rest = sum(rows.filter((each) => !named.includes(each)).map((each) => each.used));
  return card(
    `By ${by}`,
    "",
    h("ul.stack", named.map(row), rest > 0 && row({ name: "other", used: rest })),
    rest > 0 && h("p.small.muted", `Other: ${OTHER.toLowerCase()}.`),
  );
}
