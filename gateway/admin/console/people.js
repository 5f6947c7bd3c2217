import { get, post, remove } from "./api.js";
import { action, confirm, toast } from "./dialogs.js";
import { form, h } from "./dom.js";
import { count, number, owner, when, words } from "./format.js";
import {
  badge,
  card,
  deliveries,
  empty,
  facts,
  field,
  heading,
  hrefOf,
  link,
  live,
  meter,
  table,
} from "./parts.js";

const RECENT = 5;

export async function people({ name, signal }) {
  const input = h("input", {
    name: "address",
    value: name,
    required: true,
    "data-start": !name,
    placeholder: "Phone, email or id",
  });
  const lookUp = ({ address }) => (location.hash = hrefOf("people", address.trim()));
  return [
    heading("People", "What the gateway knows of one person, across every provider."),
    form("lookup", lookUp, field("Address", input), h("button.primary", "Look up")),
    name
      ? await live(signal, (refresh) => person(name, refresh))
      : h(
          "section.card",
          empty(
            "Look somebody up",
            "Any spelling will do: (415) 555-0123, ann@example.com or an external id.",
          ),
        ),
  ];
}

async function person(address, refresh) {
  const path = `people/${encodeURIComponent(address)}`;
  const [known, { messages }] = await Promise.all([
    get(path),
    get("messages", { person: address, limit: RECENT }),
  ]);
  const decision = (kind) =>
    action(DECISIONS[kind].verb, async () => (await decide(kind, path, address)) && refresh(), "plain");
  if (!known.known && !messages.length) {
    return h(
      "section.card",
      empty("Nothing is known of this address", "No message, count or opt-out is stored for it."),
      h("div.actions", decision("opt-out")),
    );
  }
  const eraseButton = action(
    "Erase this person",
    async () => (await erase(path, address)) && refresh(),
    "plain.risky",
  );
  return h(
    "div.halves",
    h(
      "div.stack",
      card(
        "Addresses",
        known.opted_out ? badge("opted_out") : badge("ok", "Not opted out"),
        addresses(known, address),
        h("div.actions", decision("opt-out"), known.opted_out && decision("opt-in"), eraseButton),
      ),
      card("Conversations", "", conversations(known.conversations)),
      known.subscriptions.length > 0 && card("Subscriptions", "", table(SUBSCRIPTIONS, known.subscriptions)),
    ),
    h(
      "div.stack",
      card("Caps", "", counts(known.caps, "left", "No policy keeps a count for each person.")),
      card(
        "Messages without a reply",
        "",
        counts(known.streaks, "more before a reply is needed", "No follow-up limit is kept for each person."),
      ),
      card(
        "Latest messages",
        deliveries("See all", { person: address }),
        messages.length ? table(MESSAGES, messages) : h("p.muted", "None in the log."),
      ),
    ),
  );
}

function addresses({ addresses: all, opt_outs: optOuts, consents, lines }, asked) {
  const record = ({ address, at }, ...details) =>
    h(
      "div",
      address ?? "Another of their addresses",
      at && [", ", when(at)],
      details.filter(Boolean).map((detail) => h("div.small.muted", detail)),
    );
  const optOut = (each) =>
    record(
      each,
      `${each.kind === "stop" ? "Stop" : "Unsubscribe"}: ${reach(each)}`,
      each.lines.length && `Said to ${each.lines.join(", ")}`,
      each.reopened.length &&
        `Reopened: ${each.reopened.map((by) => by.lines.join(", ") || reach(by)).join("; ")}`,
      each.reason,
    );
  const optIn = (each) => record(each, `${account(each.scope)}: ${each.evidence}`);
  return facts([
    ["Known as", (all.length ? all : [asked]).map((address) => h("div", address))],
    ["Opted out", optOuts.length && optOuts.map(optOut)],
    ["Opted in", consents.length && consents.map(optIn)],
    [
      "Their line",
      lines.length && lines.map(({ line, upstream }) => h("div", line, h("span.muted", ` on ${upstream}`))),
    ],
  ]);
}

const account = (scope) => (scope === "*" ? "every account" : scope.replace(/\/$/, ""));
const reach = ({ channel, scope }) => `${channel ?? "every channel"} in ${account(scope)}`;

function conversations(all) {
  if (!all.length) return h("p.muted", "None on any line.");
  const open = (windows) =>
    [...Map.groupBy(windows, ({ until }) => until)].map(([until, lifted]) => [
      h("div", "Ends ", when(until)),
      h("div.small.muted", `Lifts ${lifted.map(({ policy }) => policy).join(", ")}`),
    ]);
  return all.map(({ line, last_sent: sent, last_reply: reply, windows }) =>
    facts([
      ["Line", line],
      ["Last sent", sent ? when(sent) : "Never"],
      ["Last reply", reply ? when(reply) : "Never"],
      ["Reply window", windows.length ? open(windows) : "Closed"],
    ]),
  );
}

function counts(all, leftMeans, otherwise) {
  const detail = ({ left, per, address }) =>
    [`${number(left)} ${leftMeans}`, owner(per), address].filter(Boolean).join(" · ");
  return all.length
    ? all.map((each) => meter(link(each.policy, "policies", each.policy), each, { detail: detail(each) }))
    : h("p.muted", otherwise);
}

async function decide(kind, path, address) {
  const { verb, effect, example, done } = DECISIONS[kind];
  const reason = h("input", { name: "reason", required: true, maxLength: 500, placeholder: example });
  const given = await confirm(`${verb} for ${address}?`, [h("p", effect), field("Reason", reason)], verb);
  if (!given) return false;
  await post(`${path}/${kind}`, { reason: given.reason });
  toast(done);
  return true;
}

async function erase(path, address) {
  const warning = [
    h(
      "p",
      "Their addresses, counts and conversations are removed, their name is taken off every logged message, " +
        "and what waits for them is cancelled. This cannot be undone.",
    ),
    h("p.muted", "An opt-out stays, as a hash, so that they are not messaged again."),
  ];
  const given = await confirm(`Erase ${address}?`, warning, "Erase", "danger");
  if (!given) return false;
  const { messages, cancelled, kept } = await remove(path, given);
  const left = kept.length
    ? ` ${count(kept.length, "unsent group message")} kept; cancel and erase again to remove.`
    : "";
  const stopped = cancelled ? ` ${count(cancelled, "waiting message")} cancelled.` : "";
  toast(`Erased, and taken off ${count(messages, "message")}.${stopped}${left}`, left ? "warn" : "good");
  return true;
}

const DECISIONS = {
  "opt-out": {
    verb: "Record an opt-out",
    effect: "Every message to any of their addresses is refused, in every account, with those that wait.",
    example: "Asked by phone, ticket 4521",
    done: "Opted out.",
  },
  "opt-in": {
    verb: "Lift the opt-out",
    effect: "This address can be messaged again. A provider that keeps its own list may still refuse.",
    example: "Signed up again, ticket 4521",
    done: "Lifted for this address.",
  },
};
const SUBSCRIPTIONS = [
  ["Type", ({ type }) => type && words(type)],
  ["Address or id", ({ address, id }) => address ?? id],
  ["Status", ({ status }) => status && badge(status), "figure"],
];
const MESSAGES = [
  ["Message", ({ id, campaign, upstream }) => link(campaign ?? upstream, "deliveries", id), "lead"],
  ["Status", ({ status, receipt }) => [badge(status), receipt && [" ", badge(receipt)]]],
  ["Received", ({ created_at: at }) => when(at), "figure"],
];
