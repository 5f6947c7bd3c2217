import { get } from "./api.js";
import { h } from "./dom.js";
import { count, number, owner, percent, sum, when, words } from "./format.js";
import { badge, deliveries, empty, heading, link, live, meter, tone } from "./parts.js";

const COUNTS_SHOWN = 2; // a policy's own page shows all that the API gives
const LETS_THROUGH = ["allowed", "unenforced", "shadow", "exceeded"];

export async function policies({ name, signal }) {
  const list = await live(signal, async () => {
    const { policies: all } = await get("policies");
    if (name) return one(all, name);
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
  const about = "What is in force, in plain words. Decisions are this gateway's, since it started.";
  return [
    name && h("p.back", link("← Policies", "policies")),
    heading(name || "Policies", about, h("a.button", { href: "#/explain" }, "Try a request")),
    list,
  ];
}

function one(all, name) {
  const policy = all.find((each) => each.name === name);
  if (policy) return h("div.card.flush", row(policy, Infinity));
  const hint = [
    "It is one of the gateway's own checks, such as an opt-out or a pause, or has been removed. ",
    deliveries("See its messages", { policy: name }),
  ];
  return h("section.card", empty("Not in the policy file", hint));
}

function row(policy, most) {
  const { name, fullest, decisions } = policy;
  const inUse = fullest.filter((usage) => usage.used).slice(0, most);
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
        ? shadowResult(policy)
        : tally(decisions, hasActed && deliveries("See the messages", { policy: name })),
    ),
    h(
      "div.stack",
      inUse.map((usage) =>
        meter(owner(usage.per) || "All traffic", usage, { detail: "", shadow: policy.shadow }),
      ),
      policy.failures.slice(0, most).map(failures),
      policy.max !== null && !inUse.length && h("p.small.muted", "Nothing counted now"),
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
  if (!stopped) return h("p.notice.odd", "It would have stopped nothing so far.");
  // A policy that counts nothing is only heard from when it objects, so it has no total.
  if (max === null && kind !== "failure_rate")
    return h("p.notice.odd", `It would have stopped ${count(stopped, "request")}.`);
  return h(
    "p.notice.odd",
    `It would have stopped ${number(stopped)} of ${count(total, "request")} (${percent(stopped / total)}).`,
  );
}
