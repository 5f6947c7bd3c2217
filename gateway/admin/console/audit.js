import { get } from "./api.js";
import { h } from "./dom.js";
import { exact, when, words } from "./format.js";
import { badge, empty, heading, link, live, table } from "./parts.js";

const COLUMNS = [
  ["What", what, "lead"],
  ["Who", ({ who }) => who, "short"],
  ["Why", ({ reason }) => reason],
  ["When", ({ at }) => [when(at), h("div.small.muted", exact(at))], "figure"],
];

export async function audit({ query: { cursor }, signal }) {
  const list = await live(signal, async () => {
    const { entries, next_cursor: older } = await get("audit", { cursor });
    const links = [cursor && link("Newest", "audit"), " ", older && link("Older", "audit", "", { cursor: older })];
    return h(
      "section.card.flush.audit",
      entries.length
        ? table(COLUMNS, entries)
        : empty("Nothing yet", "Each action of an operator, and each reload, appears here."),
      (cursor || older) && h("p.more", links),
    );
  });
  return [heading("Audit", "Who did what and why, on every gateway. Newest first."), list];
}

function what({ action, target, outcome, detail, messages }) {
  return [
    h("b", words(action)),
    " ",
    messages.length === 1 ? link(target, "deliveries", messages[0]) : target,
    outcome !== "done" && [" ", badge(outcome === "failed" ? outcome : "unknown", words(outcome))],
    detail && h("div.small.muted", detail),
  ];
}
