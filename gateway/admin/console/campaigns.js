import { get, session } from "./api.js";
import { change } from "./dialogs.js";
import { form, h } from "./dom.js";
import { number } from "./format.js";
import { badge, deliveries, empty, field, heading, hrefOf, link, live, table } from "./parts.js";
import { pause, resume } from "./pauses.js";

const held = (status) => (campaign) =>
  campaign[status] > 0 &&
  deliveries([badge(status, number(campaign[status])), h("span.unseen", ` ${status}`)], {
    campaign: campaign.name,
    status,
  });

const COLUMNS = [
  ["Campaign", ({ name }) => deliveries(name, { campaign: name }), "lead"],
  ["Counts towards", countsTowards, "widest"],
  ["Deferred", held("deferred"), "figure"],
  ["Undeliverable", held("undeliverable"), "figure"],
];

export async function campaigns({ query: { search }, signal }) {
  const list = await live(signal, async (refresh) => {
    const [{ campaigns: found, more }, { pauses }] = await Promise.all([get("campaigns", { search }), get("pauses")]);
    const paused = new Set(pauses.filter(({ kind }) => kind === "campaign").map(({ name }) => name.toLowerCase()));
    const state = ["Sending", ({ name }) => switchOf(name, paused.has(name.toLowerCase()), refresh), "figure"];
    const hint = ["Name one in the ", h("code", "Sendgate-Campaign"), " header of a send."];
    const nothing = search
      ? empty("No campaign matches", "Try a shorter part of its name.")
      : empty("No campaigns yet", hint);
    return h(
      "section.card.flush",
      found.length ? table([...COLUMNS, state], found) : nothing,
      more && h("p.more.muted", "There are more. Search to find one."),
    );
  });
  return [
    heading("Campaigns", "The limits that each has counted towards, and what of it is held back."),
    form(
      "lookup",
      (chosen) => (location.hash = hrefOf("campaigns", "", chosen)),
      field("Name", h("input", { name: "search", value: search, placeholder: "Any part of it" })),
      h("button.primary", "Search"),
    ),
    list,
  ];
}

function switchOf(name, isPaused, refresh) {
  if (!session.mayAct) return isPaused ? badge("paused") : badge("ok", "Active");
  const [label, work, kind] = isPaused ? ["Resume", resume, "primary"] : ["Pause", pause, "plain"];
  return change([label, h("span.unseen", ` ${name}`)], () => work("campaign", name).then(refresh), kind);
}

function countsTowards({ policies }) {
  if (!policies.length) return h("span.muted", "No limit");
  return h(
    "div.inline",
    policies.map((name) => h("span.chip", link(name, "policies", name))),
  );
}
