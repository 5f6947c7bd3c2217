import { get, post } from "./api.js";
import { chart, stepInWords, total } from "./chart.js";
import { h } from "./dom.js";
import { count, number, owner, short, when, words } from "./format.js";
import { badge, card, empty, fullness, hrefOf, link, live, meter, tone } from "./parts.js";
import { pauseAny, pauseNotices } from "./pauses.js";
import { rangeOf, rangePicker } from "./ranges.js";
import { upstream } from "./upstream.js";
import { hasManyCounts, usageHref } from "./usage.js";

const PLACES_SHOWN = 6;
const LINES_SHOWN = 12;
const ROUTES_SHOWN = 5;

export async function overview({ query, signal }) {
  const range = rangeOf(query.range);
  const region = await live(signal, async (refresh) => {
    const [status, state, { policies }, { pauses }, history] = await Promise.all([
      ...["status", "overview", "policies", "pauses"].map((path) => get(path)),
      get("history", range.bounds()),
    ]);
    const upstreams = h(
      "ul.rows",
      state.upstreams.map((each) => upstream(each, refresh)),
    );
    const alerts = [
      status.draining && h("p.notice.warn", "This gateway is shutting down."),
      pauseNotices(pauses, refresh),
      fullStore(status.store),
      troubledLoops(status.troubled_loops),
      steppedClock(status.clock_ahead_seconds),
      failedReload(status.reload),
      closedCounts(policies),
      unknownRoutes(state.unknown_routes),
    ];
    return [
      h("div.stack.alerts", alerts),
      rangePicker(range),
      tiles(state, history, range),
      // Two columns that grow apart, so that many upstreams neither stretch the chart nor push the limits down.
      h(
        "div.split.ragged",
        h(
          "div.stack",
          card("Traffic", `Messages ${range.title}, per ${stepInWords(history)}`, chart(history, range.title)),
          card("Limits", "The fullest count of each. Click one to see who is using it.", limits(policies)),
        ),
        h(
          "div.stack",
          card(
            "Upstreams",
            state.waiting_requests > 0 && `${count(state.waiting_requests, "caller")} waiting`,
            upstreams,
            h("div.actions", pauseAny(status, refresh)),
          ),
          lines(state.upstreams),
          card("Fullest lines and apps", "", places(policies)),
          policyFile(status),
        ),
      ),
    ];
  });
  return [h("h1.unseen", { tabindex: -1 }, "Overview"), region];
}

/** What happened in the range, which the chart's legend repeats, and then what there is now. */
function tiles({ messages }, history, range) {
  const tile = (status, amount, note, filters) =>
    h(
      `a.card.tile.${amount ? tone(status) : "plain"}`,
      { href: hrefOf("deliveries", "", { status, ...filters }) },
      h("span.title", words(status)),
      amount === null ? h("b.muted", "Not known") : h("b", number(amount)),
      h("span.small.muted", note),
    );
  const inRange = (status) => tile(status, total(history, status), range.title, { since: history.since, until: range.bounds().until });
  return h(
    "div.tiles",
    ["sent", "rejected", "failed"].map(inRange),
    tile("deferred", messages.deferred, "in the outbox now"),
    tile("undeliverable", messages.undeliverable, "in the whole log"),
    tile("unknown", messages.unknown, "still to be settled"),
  );
}

/** As their provider describes them, closed ones first. */
function lines(upstreams) {
  const all = upstreams.flatMap((each) => each.lines);
  if (!all.length) return null;
  const row = ({ line, state, takes_new_contacts: isOpen, new_contacts: allowances }) => {
    const usage = allowances
      .filter(({ used, limit }) => used !== null && limit !== null)
      .map(({ per, used, limit }) => `${number(used)} of ${number(limit)} ${per === "day" ? "today" : "in an hour"}`);
    const note = isOpen ? usage.length > 0 && `New contacts: ${usage.join(", ")}` : "Takes no new contacts";
    return h(
      "li.between",
      h("div.name", h("b", line), h("div.small.muted", note)),
      badge(isOpen ? (state === "online" ? "ok" : "unknown") : "failed", state[0].toUpperCase() + state.slice(1)),
    );
  };
  const shown = all.toSorted((one, other) => one.takes_new_contacts - other.takes_new_contacts).slice(0, LINES_SHOWN);
  const more = all.length > shown.length && h("p.small.muted", `And ${number(all.length - shown.length)} more.`);
  return card("Lines", "As the provider reports them", h("ul.rows", shown.map(row)), more);
}

function limits(policies) {
  const counting = policies.filter(({ max }) => max !== null);
  if (!counting.length)
    return empty("No limits", "Give an upstream a plan, or add a policy, and its bar appears here.");
  const inUse = counting.filter(({ fullest }) => fullest[0]?.used);
  const idle = counting.filter((policy) => !inUse.includes(policy));
  inUse.sort(
    (one, other) => one.shadow - other.shadow || fullness(other.fullest[0]) - fullness(one.fullest[0]),
  );
  const bar = (policy, usage) =>
    meter(h("span", policy.name, policy.shadow && h("span.muted", " (shadow)")), usage, {
      shadow: policy.shadow,
      href: usageHref(policy, usage),
    });
  return [
    inUse.length > 0 &&
      h(
        "div.meters",
        inUse.map((policy) => bar(policy, policy.fullest[0])),
      ),
    idle.length > 0 &&
      h(
        "div.meters.idle",
        idle.map((policy) => bar(policy, { per: {}, used: hasManyCounts(policy) ? null : 0, max: policy.max })),
      ),
  ];
}

/** Each line and app once, by the limit that it is nearest to. */
function places(policies) {
  const counts = policies
    .filter(({ shadow, per }) => !shadow && !per.includes("person") && !per.includes("recipient"))
    .flatMap((policy) => policy.fullest.map((usage) => ({ ...usage, policy })))
    .filter(({ per, used }) => used && (per.line || per.account))
    .sort((one, other) => fullness(other) - fullness(one));
  const nameOf = ({ per }) => per.line || per.account;
  const nearest = counts.filter((usage) => counts.find((other) => nameOf(other) === nameOf(usage)) === usage);
  if (!nearest.length)
    return empty("None in use", "Lines and apps appear here once a limit counts for them.");
  return h(
    "div.stack",
    nearest
      .slice(0, PLACES_SHOWN)
      .map((usage) =>
        meter(short(nameOf(usage)), usage, { detail: usage.policy.name, href: usageHref(usage.policy, usage) }),
      ),
  );
}

function fullStore({ full, shedding, used, records_shed: shed }) {
  if (full) return h("p.notice.bad", "The store is full, so new messages are refused. Give it more room.");
  const now = `The store is ${Math.round(used * 100)}% full.`;
  const loss = "The oldest finished records are deleted early to make room";
  return (shedding || (shed > 0 && used > 0.75)) && h("p.notice.warn", `${now} ${loss}: ${count(shed, "record")} so far.`);
}

function troubledLoops(loops) {
  const each = Object.entries(loops).map(([name, trouble]) => `The ${name} loop is ${trouble}.`);
  return each.length > 0 && h("p.notice.bad", `${each.join(" ")} The gateway's log says why.`);
}

function steppedClock(ahead) {
  const gap = `${Math.round(Math.abs(ahead))} seconds ${ahead > 0 ? "ahead of" : "behind"} it`;
  return Math.abs(ahead) >= 5 && h("p.notice.warn", `The clock has stepped. The gateway has kept its own time, which is ${gap}.`);
}

function failedReload({ error, failed_at: at }) {
  const title =
    error && h("b", "The policy file was refused ", when(at), ". The earlier policies stay in force.");
  return error && h("div.notice.bad", title, h("pre", error));
}

function closedCounts(policies) {
  const notice = ({ name }, { per, closed_until: until }) =>
    h(
      "p.notice.bad",
      "Too many messages failed, so ",
      link(name, "policies", name),
      ` has closed ${owner(per) || "all that it covers"}. It is tried again `,
      when(until),
      ".",
    );
  return policies
    .filter(({ shadow }) => !shadow)
    .flatMap((policy) => policy.failures.filter((each) => each.closed_until).map((each) => notice(policy, each)));
}

function unknownRoutes(all) {
  if (!all.length) return null;
  const row = ({ upstream, route, requests, last_at: at, refused }) =>
    h(
      "li",
      h("code", route),
      `${count(requests, "request")} to ${upstream}, ${refused ? "refused" : "forwarded"}, the latest `,
      when(at),
    );
  const busiest = all.toSorted((one, other) => other.requests - one.requests).slice(0, ROUTES_SHOWN);
  return h(
    "div.notice.warn",
    h("b", "Clients wrote to routes that the gateway does not know. No send policy applies to these."),
    h("ul.routes", busiest.map(row)),
    all.length > busiest.length && h("p.small", `And ${number(all.length - busiest.length)} more.`),
  );
}

function policyFile({ reload, version, started_at: startedAt }) {
  return card(
    "Policy file",
    reload.error ? badge("failed", "Reload failed") : badge("ok", "In force"),
    h("p", h("code", reload.file), " was loaded ", when(reload.loaded_at), "."),
    reload.warnings.map((warning) => h("p.notice.warn.small", warning)),
    h("p.small.muted", `Sendgate ${version}, started `, when(startedAt), "."),
  );
}
