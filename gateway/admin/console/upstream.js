// An upstream's row on the overview, and what an operator can do about its trouble.

import { post } from "./api.js";
import { change, confirm, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { count, number, percent, sum, when } from "./format.js";
import { badge, deliveries, field } from "./parts.js";
import { pause, resume } from "./pauses.js";

const WORRYING = 0.9; // of attempts succeeding

export function upstream(state, refresh) {
  const { name, provider, plan, health, paused, attempts, backing_off_until: backOffEnds } = state;
  const offer = (label, work, kind) =>
    change([label, h("span.unseen", ` ${name}`)], () => work(name).then(refresh), kind);
  const total = sum(Object.values(attempts));
  const taken = (attempts.sent ?? 0) / total;
  const record = total ? `${percent(taken)} of ${count(total, "attempt")} succeeded` : "No attempts since this gateway started";
  const cures = [
    state.held_messages > 0 && !state.holds_credentials && offer("New credential", giveCredential, "primary"),
    backOffEnds && !paused && offer("Lift back-off", liftBackOff),
  ].filter(Boolean);
  return h(
    "li.between",
    h(
      "div.name",
      h("div.inline", h("b", name), badge(health, health === "ok" ? "Active" : undefined)),
      h("div.small.muted", plan ? `${provider}, ${plan} plan` : provider),
      h(
        taken < WORRYING ? "div.small.inked.bad" : "div.small.muted",
        backOffEnds ? ["The provider's back-off ends ", when(backOffEnds)] : record,
      ),
      receipts(state),
      state.held_messages > 0 && held(state),
      cures.length > 0 && h("div.inline.cures", cures),
    ),
    paused
      ? offer("Resume", () => resume("upstream", name), "primary")
      : offer("Pause", () => pause("upstream", name)),
  );
}

function receipts({ name, receipts: counts }) {
  const each = Object.entries(counts).map(([receipt, total], place) => [
    place ? ", " : "Receipts: ",
    deliveries(`${number(total)} ${receipt}`, { upstream: name, receipt }),
  ]);
  return each.length > 0 && h("div.small.muted", each);
}

function held({ name, held_messages: messages, holds_credentials: isInFile }) {
  const filters = { upstream: name, status: "deferred", policy: `${name}/credential` };
  return h(
    "div.small",
    deliveries(`${count(messages, "message")} held`, filters),
    isInFile && ". Correct its credentials in the policy file.",
  );
}

const tell = (name, verb, body) => post(`upstreams/${encodeURIComponent(name)}/${verb}`, body);

async function liftBackOff(name) {
  const warning = h("p", "The provider asked for this pause. What waits for it is sent now, and may be refused.");
  const given = await confirm(`Lift the back-off of ${name}?`, warning, "Lift");
  if (!given) return;
  await tell(name, "resume", given);
  toast(`Lifted the back-off of ${name}.`);
}

async function giveCredential(name) {
  const fields = [
    h("p", "Stored messages with the refused credential get this one. The application needs it too."),
    field("Secret", h("input", { name: "secret", type: "password", required: true, autocomplete: "off" })),
    field("Id", h("input", { name: "id", placeholder: "If it is one of a pair, and has changed" })),
    field("Replaces", h("input", { name: "replaces", placeholder: "A client, if several are refused" })),
  ];
  const given = await confirm(`A new credential for ${name}`, fields, "Replace");
  if (!given) return;
  const { messages } = await tell(name, "credentials", given);
  toast(`Gave it to ${count(messages, "message")}.`, messages ? "good" : "warn");
}
