// Pausing and resuming an upstream, a client or a campaign, and saying who did and why.

import { post } from "./api.js";
import { change, confirm, toast } from "./dialogs.js";
import { h } from "./dom.js";
import { capital, when } from "./format.js";
import { choice, deliveries, field } from "./parts.js";

const EFFECT = "Its sends are rejected and its outbox waits, on every gateway, until you resume it.";

export async function pause(kind, name) {
  const given = await confirm(`Pause ${name}?`, h("p", EFFECT), "Pause", "danger");
  if (given) await tell("pause", { kind, name, ...given });
}

export async function resume(kind, name) {
  const effect = h("p", "What waits in its outbox goes on, within the limits.");
  const given = await confirm(`Resume ${name}?`, effect, "Resume");
  if (given) await tell("resume", { kind, name, ...given });
}

/** The button that asks which client or campaign. */
export function pauseAny({ clients }, refresh) {
  const kinds = [
    ["campaign", "A campaign"],
    ["client", "A client"],
  ];
  const ask = async () => {
    const names = clients.map((value) => h("option", { value }));
    const input = h("input", { name: "name", required: true, pattern: ".*\\S.*" });
    const kind = choice("kind", kinds);
    kind.onchange = () => input.setAttribute("list", kind.value === "client" ? "clients" : "");
    const fields = [h("p", EFFECT), field("What", kind), field("Name", input), h("datalist", { id: "clients" }, names)];
    const given = await confirm("Pause a client or campaign", fields, "Pause", "danger");
    if (given) await tell("pause", given).then(refresh);
  };
  return change("Pause a client or campaign", ask, "plain");
}

/** A notice for each pause. An upstream's button is in its own row. */
export function pauseNotices(pauses, refresh) {
  return pauses.map(({ kind, name, at, who, reason }) =>
    h(
      "div.notice.warn.between.pause",
      h(
        "div",
        h("b", `${capital(kind)} ${name} is paused.`),
        who && [` By ${who}, `, when(at), reason ? [": ", h("q", reason)] : ", with no reason given."],
        " ",
        deliveries("See what waits", { [kind]: name, status: "deferred" }),
      ),
      kind !== "upstream" &&
        change(["Resume", h("span.unseen", ` ${name}`)], () => resume(kind, name).then(refresh), "primary"),
    ),
  );
}

async function tell(verb, { kind, name, reason }) {
  await post(`${kind}s/${encodeURIComponent(name.trim())}/${verb}`, { reason });
  toast(`${capital(verb)}d ${name}.`);
}
