import { get } from "./api.js";
import { h } from "./dom.js";
import { addressees, count, number, owner, percent, sum, when, words } from "./format.js";
import { badge, card, deliveries, empty, heading, link, live, meter, problem, table, tone } from "./parts.js";
import { hasManyCounts, usage, usageHref } from "./usage.js";

const COUNTS_SHOWN = 2; // a policy's own page shows all that the API gives
const MESSAGES_SHOWN = 10;
const UNSEEN = "The fullest count is not known until this gateway next counts or stops somebody under this policy.";
const LETS_THROUGH = ["allowed", "unenforced", "shadow", "exceeded"];

export async function policies({ name, query, signal }) {
  const list = await live(signal, async () => {
    const { policies: all } = await get("policies");
    if (name) return one(all, name, query.per);
    if (!all.length)
      return h(
        "section.card",
        empty("No policies", "Give an upstream a plan, or add policies to the policy file."),
      );
    const upstreams = new Set([null, ...all.map((policy) => policy.upstream)]);
    return [...upstreams].map((upstream) => {
      const own = all
        .filter((policy) => policy.upstream === upstream)
        .map((policy) => row(policy, COUNTS_SHOWN));
      return (
        own.length > 0 && [
          h("h2.group", upstream ? `Upstream ${upstream}` : "Across all upstreams"),
          h("div.card.flush", own),
        ]
      );
    });
  });
  const about = `${name ? "Counts are the whole fleet's" : "What is in force, in plain words"}. Decisions are this gateway's, since it started.`;
  return [
    name && h("p.back", link("← Policies", "policies")),
    heading(name || "Policies", about, h("a.button", { href: "#/explain" }, "Try a request")),
    list,
  ];
}

async function one(all, name, per) {
  const policy = all.find((each) => each.name === name);
  if (policy) {
    const used = policy.max !== null && (await usage(policy, per).catch(problem));
    return [used, policy.shadow && (await wouldHaveStopped(name)), h("div.card.flush", row(policy, Infinity))];
  }
  const hint = [
    "It is one of the gateway's own checks, such as an opt-out or a pause, or has been removed. ",
    deliveries("See its messages", { policy: name }),
  ];
  return h("section.card", empty("Not in the policy file", hint));
}

async function wouldHaveStopped(policy) {
  const { messages, next_cursor: more } = await get("messages", { policy, limit: MESSAGES_SHOWN });
  const columns = [
    ["To", (message) => link(addressees(message), "deliveries", message.id), "lead"],
    ["Campaign", (message) => message.campaign],
    ["Status", (message) => badge(message.status)],
    ["Received", (message) => when(message.created_at), "figure"],
  ];
  const list = card(
    "Messages that it would have stopped",
    more && deliveries("See them all", { policy }),
    messages.length ? table(columns, messages) : h("p.more.muted", "There are none in the delivery log."),
  );
  list.classList.add("flush");
  return list;
}

function row(policy, most) {
  const { name, fullest, decisions } = policy;
  const inUse = fullest.filter(({ used }) => used).slice(0, most);
  const hrefFor = (each) => (most === Infinity && hasManyCounts(policy) ? null : usageHref(policy, each));
  const hasActed = Object.keys(decisions).some((decision) => !LETS_THROUGH.includes(decision));
  return h(
    "article.policy",
    { "aria-label": name },
    h(
      "div.stack",
      h(
        "div.inline",
        h("h3", link(name, "policies", name)),
        h("span.chip", words(policy.kind)),
        policy.from_plan && h("span.chip", "Provider's plan"),
        policy.shadow && badge("shadow"),
        !policy.enabled && badge("off", "Switched off"),
      ),
      h("p", policy.summary),
      policy.description && h("p.muted", policy.description),
      policy.shadow
        ? [shadowResult(policy), h("p.small", deliveries("See the messages that it would have stopped", { policy: name }))]
        : tally(decisions, hasActed && deliveries("See the messages", { policy: name })),
    ),
    h(
      "div.stack",
      inUse.map((each) =>
        meter(owner(each.per) || "All traffic", each, { detail: "", shadow: policy.shadow, href: hrefFor(each) }),
      ),
      policy.failures.slice(0, most).map(failures),
      policy.max !== null && !inUse.length && h("p.small.muted", hasManyCounts(policy) ? UNSEEN : "Nothing counted now"),
    ),
  );
}

function failures({ per, state, failures: failed, outcomes, tolerated, closed_until: until }) {
  const of = count(outcomes, state === "trying" ? "trial" : "outcome");
  return h(
    "div",
    h("div.between", h("span.name", owner(per) || "All that it counts"), badge(state)),
    h(
      "p.small.muted",
      state !== "closed" && `${number(failed)} of ${of} failed; ${number(tolerated + 1)} would close it. `,
      until && ["Takes messages again ", when(until)],
    ),
  );
}

function tally(decisions, more) {
  const made = Object.entries(decisions).sort(([, one], [, other]) => other - one);
  const each = ([decision, amount]) => h(`li.${tone(decision)}`, words(decision), h("b", number(amount)));
  return made.length > 0 && h("div.inline.small", h("ul.legend", made.map(each)), more);
}

function shadowResult({ decisions, max, kind }) {
  const [stopped, total] = [decisions.shadow ?? 0, sum(Object.values(decisions))];
  if (!stopped) return h("p.notice.odd", "It would have stopped nothing since this gateway started.");
  // A policy that counts nothing is only heard from when it objects, so it has no total.
  if (max === null && kind !== "failure_rate")
    return h("p.notice.odd", `It would have stopped ${count(stopped, "request")}.`);
  return h(
    "p.notice.odd",
    `It would have stopped ${number(stopped)} of ${count(total, "request")} (${percent(stopped / total)}).`,
  );
}
