import { cancel, retry, settle } from "./actions.js";
import { get, session } from "./api.js";
import { lastFilters } from "./deliveries.js";
import { change } from "./dialogs.js";
import { h } from "./dom.js";
import { addressees, capital, exact, number, when, words } from "./format.js";
import { badge, card, deliveries, facts, heading, link, live, tone } from "./parts.js";
import { roomFor, roomInWords } from "./room.js";

const ACTIONS = { retry, cancel, settle };
const RECIPIENTS_SHOWN = 20;
const SHOWN_ELSEWHERE = ["upstream", "client", "campaign", "direction"];
const MEANINGS = {
  sending: "An attempt is under way.",
  sent: "The provider took it.",
  deferred: "It waits in the outbox.",
  undeliverable: "It was not sent, and is kept for a retry.",
  rejected: "The caller was refused. Nothing was sent or charged.",
  failed: "It was certainly not sent.",
  unknown: "It may have been sent. Check with the provider, then settle it.",
  cancelled: "It will not be sent.",
};
const MERGED =
  "Too many were refused to keep a record of each. Nothing was sent or charged. " +
  "A search for one of their recipients finds this record.";

export function message({ name, signal }) {
  return live(signal, async (refresh) => {
    const found = await get(`messages/${encodeURIComponent(name)}`);
    const room = (await roomFor([found])).get(found.id);
    const buttons = found.actions.map((verb) =>
      change(words(verb), async () => (await ACTIONS[verb]([found])) && refresh()),
    );
    return [
      h("p.back", deliveries("← Deliveries", lastFilters)),
      heading(
        title(found),
        [badge(found.status), " ", found.last_refused_at ? MERGED : MEANINGS[found.status]],
        buttons,
      ),
      room &&
        h(
          `p.notice.${room.is_full ? "warn" : "good"}`,
          h("span", link(room.policy, "policies", room.policy), ` is now at ${roomInWords(room)}.`),
        ),
      h(
        "div.halves",
        card("Timeline", "", timeline(found)),
        card("Details", "Its text is never shown", details(found)),
      ),
    ];
  });
}

function title(found) {
  if (found.last_refused_at) return addressees(found);
  return `Message to ${found.recipient_count ? addressees(found) : "unnamed recipients"}`;
}

function timeline({
  created_at: createdAt,
  timeline: steps,
  attempts,
  due_at: dueAt,
  deadline,
  send_at: sendAt,
  last_refused_at: lastRefusedAt,
}) {
  const entry = (kind, title, at, detail) =>
    h(
      `li.${kind}`,
      h("div.between", h("b", title), at && h("span.small.muted", exact(at))),
      detail && h("p.muted", detail),
    );
  // A long timeline has lost its start, so attempts are numbered from the end.
  let attempt = attempts - steps.filter((step) => step.event === "attempt").length;
  return h(
    "ol.timeline",
    entry("plain", "Received", createdAt, sendAt && `Scheduled for ${exact(sendAt)}`),
    steps.map(({ event, at, detail }) =>
      entry(tone(event), event === "attempt" ? `Attempt ${++attempt}` : words(event), at, detail),
    ),
    lastRefusedAt && entry(tone("rejected"), "Latest refusal", lastRefusedAt),
    deadline &&
      entry(
        "plain.ahead",
        dueAt ? ["Judged again ", when(dueAt)] : "Waits for its turn, a reply or a resume",
        dueAt,
      ),
    deadline && entry("plain.ahead", ["Given up ", when(deadline), " if it has not gone"], deadline),
  );
}

function details(found) {
  const { recipients, client, campaign, policy, parent, children } = found;
  const others = recipients.length - RECIPIENTS_SHOWN;
  const people = recipients
    .slice(0, RECIPIENTS_SHOWN)
    .map((address) => h("div", session.mayAct ? link(address, "people", address) : address));
  const fields = Object.entries(found.fields).filter(([name]) => !SHOWN_ELSEWHERE.includes(name));
  const messageLink = (id) => h("div", link(h("code", id), "deliveries", id));
  const shadow = (name) => h("div", link(name, "policies", name), " would have stopped it");
  return facts([
    ["Id", h("code", found.id)],
    ["Receipt", found.receipt && [badge(found.receipt), " ", words(found.receipt_reason ?? "")]],
    ["Priority", found.priority && String(found.priority)],
    ["To", people.length && [people, others > 0 && `and ${number(others)} more`]],
    ["Upstream", `${found.upstream} (${found.provider})`],
    ["Client", client && deliveries(client, { client })],
    ["Campaign", campaign && deliveries(campaign, { campaign })],
    ["Policy", policy && link(policy, "policies", policy)],
    ["Shadow policies", found.shadow_policies.length && found.shadow_policies.map(shadow)],
    ...fields.map(([name, value]) => [capital(name), value]),
    ["Provider's id", found.provider_id && h("code", found.provider_id)],
    ["Caller's id", found.public_id !== found.id && found.public_id && h("code", found.public_id)],
    ["Trimmed from", parent && messageLink(parent)],
    ["Trimmed into", children.length && children.map(messageLink)],
    ["Kept until", !["deferred", "sending"].includes(found.status) && exact(found.kept_until)],
  ]);
}
