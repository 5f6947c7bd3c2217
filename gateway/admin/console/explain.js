import { post } from "./api.js";
import { fill, form, h } from "./dom.js";
import { EXAMPLES } from "./examples.js";
import { addressees, capital, number, sentence, when } from "./format.js";
import { badge, card, choice, empty, facts, field, heading, link, problem, tone } from "./parts.js";

const VERDICTS = {
  sent: "It would be sent",
  deferred: "It would be deferred",
  undeliverable: "It would be kept as undeliverable",
  rejected: "It would be rejected",
};
const RESULTS = {
  allow: "Allows",
  wait: "Waits",
  defer: "Defers",
  drop: "Drops",
  reject: "Rejects",
  shadow: "Shadow",
  unenforced: "Unenforced",
};

export function explain({ status: { upstreams, clients } }) {
  const upstream = choice(
    "upstream",
    Object.keys(upstreams).map((name) => [name, name]),
  );
  const path = h("input", { name: "path", required: true, spellcheck: "false" });
  const body = h("textarea", { name: "body", rows: 14, spellcheck: "false" });
  upstream.onchange = () => {
    const [route, example] = EXAMPLES[upstreams[upstream.value]] ?? ["/", {}];
    [path.value, body.value] = [route, JSON.stringify(example, null, 2)];
  };
  upstream.onchange();

  const result = h(
    "div.stack",
    { role: "status" },
    h("section.card", empty("Nothing tried yet", "The verdict and each policy's part in it appear here.")),
  );
  const submit = async (given) => {
    try {
      fill(result, verdict(await post("explain", trafficLine(given))));
    } catch (error) {
      fill(result, problem(error));
    }
    result.firstChild.scrollIntoView({ block: "nearest" });
  };
  const methods = ["POST", "GET", "PUT", "PATCH", "DELETE"].map((name) => [name, name]);
  const trial = form(
    "card.stack",
    submit,
    h("div.pair", field("Upstream", upstream), field("Method", choice("method", methods))),
    clients.length > 0 &&
      field(
        "Client",
        choice(
          "client",
          clients.map((name) => [name, name]),
        ),
      ),
    field("Path", path),
    h(
      "div.pair",
      field("Class", h("input", { name: "class", placeholder: "Such as marketing" })),
      field("Campaign", h("input", { name: "campaign" })),
    ),
    field("Body", body),
    h("div", h("button.primary", "Explain")),
  );
  return [
    heading("Explain", "What would happen to a request if it arrived now. Nothing is charged or sent."),
    h("div.halves", trial, result),
  ];
}

function trafficLine({ upstream, client, method, path, body, campaign, class: kind }) {
  const headers = { "Sendgate-Class": kind, "Sendgate-Campaign": campaign };
  if (!body.trim().startsWith("{")) return { upstream, client, method, path, headers, body };
  try {
    return { upstream, client, method, path, headers, body: JSON.parse(body) };
  } catch (error) {
    throw new Error(`the body is not valid JSON: ${error.message}`);
  }
}

function verdict(found) {
  const { status, policy, policies, trimmed, fields } = found;
  const caveats = status === "sent" ? [trimmed.length && "to only some", policy && "after a wait"] : [];
  const title = [VERDICTS[status], ...caveats].filter(Boolean).join(" ");
  const part = (fate) => h("p", `${addressees(fate, 5)} would be trimmed and ${fate.status}. `, cause(fate));
  const read = [
    ["To", found.recipient_count && addressees(found, 5)],
    ["Priority", found.priority && String(found.priority)],
    ["Expires", found.expires_at && when(found.expires_at)],
    ...Object.entries(fields).map(([name, value]) => [capital(name), value]),
  ];
  return [
    h(
      `div.notice.verdict.${tone(status)}`,
      h("h2", title),
      policy && h("p", cause(found)),
      trimmed.map(part),
      fields.operation === "other" && h("p", "This path is not a known call, so it would pass through. Check it."),
    ),
    card(
      "Policies",
      "",
      policies.length
        ? h("ul.rows", policies.map(check))
        : h("p.muted", "No policy applies to this request."),
    ),
    card("As the policies see it", "", facts(read)),
  ];
}

function cause({ policy, reason, retry_at: at }) {
  return [h("b", policy), `: ${reason}.`, at && [" There is room ", when(at), "."]];
}

function check({ name, result, reason, used, cost, max }) {
  const notes = [
    result === "unenforced" && "The request does not say enough for this limit to be counted.",
    reason && sentence(reason),
    max !== null && `${number(used)} of ${number(max)} used; this takes ${number(cost)}.`,
  ];
  return h(
    "li.between",
    h("div.name", link(name, "policies", name), h("div.small.muted", notes.filter(Boolean).join(" "))),
    badge(result, RESULTS[result]),
  );
}
