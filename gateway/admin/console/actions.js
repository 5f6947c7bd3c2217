// Retrying, cancelling and settling. Each asks first, and resolves to whether anything was attempted.

import { post, session } from "./api.js";
import { confirm, option, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { count, number, sentence } from "./format.js";
import { MOST_ASKED, roomFor, roomInWords } from "./room.js";

const BATCH = 200; // the most that the API takes at once

export const able = (messages, verb) =>
  messages.filter((message) => session.mayAct && message.actions.includes(verb));

export async function retry(messages) {
  const doubtful = messages.filter((message) => message.status === "unknown").length;
  const which = messages.length > 1 ? `${number(doubtful)} of these` : "It";
  const choices = [
    option(
      "limits",
      "observe",
      "Observe the limits",
      "Judged as if just arrived, and counted if sent.",
      true,
    ),
    option("limits", "ignore", "Ignore the limits", "Opt-outs, denials and the provider's plan still hold."),
    await stillFull(messages),
    doubtful > 0 && h("p.notice.warn", `${which} may have been sent already, so a retry may send it twice.`),
  ];
  const answer = await confirm(`Retry ${count(messages.length, "message")}?`, choices, "Retry");
  return answer && apply("retry", messages, { ignore_limits: answer.limits === "ignore", reason: answer.reason });
}

async function stillFull(messages) {
  const full = [...(await roomFor(messages)).values()].filter((room) => room.is_full);
  if (!full.length) return null;
  const among = messages.length > MOST_ASKED ? `the first ${MOST_ASKED}` : "these";
  const whom = messages.length > 1 ? ` for ${number(full.length)} of ${among}` : "";
  const state = `The limit is still full${whom} (${full[0].policy}: ${roomInWords(full[0])}).`;
  return h("p.notice.warn", `${state} A retry that observes the limits will be stopped again.`);
}

export async function cancel(messages) {
  const [warning, these] = [
    h("p", "A cancelled message is never sent, and cannot be retried."),
    count(messages.length, "message"),
  ];
  const answer = await confirm(`Cancel ${these}?`, warning, `Cancel ${these}`, "danger");
  return answer && apply("cancel", messages, answer);
}

export async function settle([message]) {
  const choices = [
    h("p", "The gateway cannot tell whether the provider took this message. Look in the provider's own log."),
    option("sent", "yes", "It was sent", "It keeps counting towards its limits."),
    option("sent", "no", "It was not sent", "It is refunded and marked as failed."),
  ];
  const answer = await confirm("Settle this message", choices, "Settle");
  if (!answer) return false;
  const { status } = await post(`messages/${message.id}/settle`, { ...answer, sent: answer.sent === "yes" });
  toast(`Settled as ${status}.`);
  return true;
}

async function apply(verb, messages, options = {}) {
  const ids = messages.map((message) => message.id).sort();
  const fates = new Map();
  let [done, refusal] = [0, ""];
  try {
    for (let start = 0; start < ids.length; start += BATCH) {
      if (start) toast(`${number(start)} of ${number(ids.length)} done…`);
      const result = await post(`messages/${verb}`, { ids: ids.slice(start, start + BATCH), ...options });
      for (const { status } of result.messages) fates.set(status, (fates.get(status) ?? 0) + 1);
      done += result.messages.length;
      refusal ||= result.refused[0]?.error;
    }
  } catch (error) {
    refusal = error.message;
  }
  const parts = [...fates].map(([status, amount]) => `${number(amount)} ${status}`);
  if (refusal) parts.push(`${number(ids.length - done)} not done: ${refusal}`);
  const isAsHoped = !refusal && fates.get(verb === "retry" ? "sent" : "cancelled") === done;
  toast(sentence(parts.join(", ")), isAsHoped ? "good" : "warn");
  return true;
}
