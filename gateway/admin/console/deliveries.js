import { able, cancel, retry } from "./actions.js";
import { download, get, search, session } from "./api.js";
import { action, toast } from "./dialogs.js";
import { fill, form, h } from "./dom.js";
import { addressees, count, exact, number, when, words } from "./format.js";
import { badge, choice, empty, field, heading, link, problem, table } from "./parts.js";
import { roomFor, roomInWords } from "./room.js";

const STATUSES = [
  "sent",
  "deferred",
  "undeliverable",
  "rejected",
  "failed",
  "unknown",
  "cancelled",
  "sending",
];
const RECEIPTS = ["delivered", "read", "undelivered"];
const PAGE = 50;
const PAGES_TRIED = 10; // the API looks only so far for each page, so a rare match takes several
const MOST_SELECTED = 10_000;

/** So that a message's page can lead back to the list it was opened from. */
export let lastFilters = {};

export async function deliveries({ query, status, signal }) {
  const results = new Results(query, signal);
  await results.load();
  const filter = async (chosen) => {
    const id = chosen.person.trim();
    history.replaceState(null, "", `#/deliveries${search(chosen)}`);
    results.filters = chosen;
    await results.load();
    // An id looks like some addresses do, so it is only tried once no person has been found.
    if (
      id &&
      !results.messages.length &&
      (await get(`messages/${encodeURIComponent(id)}`).catch(() => null))
    ) {
      history.replaceState(null, "", "#/deliveries");
      lastFilters = {};
      location.hash = `#/deliveries/${encodeURIComponent(id)}`;
    }
  };
  const exportAll = action("Export CSV", () => save(results.filters));
  return [
    heading("Deliveries", "Every message, newest first.", exportAll),
    filters(query, status, filter),
    results.node,
  ];
}

function filters(query, { upstreams, clients, policies }, submit) {
  const select = (name, values, label = (value) => value) => {
    const known = new Set([...values, query[name]].filter(Boolean));
    return choice(name, [["", "Any"], ...[...known].map((value) => [value, label(value)])], query[name]);
  };
  const time = (name) => h("input", { name, type: "datetime-local", step: 1, value: toLocal(query[name]) });
  const node = form(
    "filters",
    (chosen) => submit({ ...chosen, since: fromLocal(chosen.since), until: fromLocal(chosen.until) }),
    field("Status", select("status", STATUSES, words)),
    field("Receipt", select("receipt", RECEIPTS, words)),
    field("Upstream", select("upstream", Object.keys(upstreams))),
    field(
      "Client",
      clients.length
        ? select("client", clients)
        : h("input", { name: "client", value: query.client, placeholder: "Fingerprint" }),
    ),
    field("Policy", select("policy", [...policies, "opt-out"])),
    field("Campaign", h("input", { name: "campaign", value: query.campaign, placeholder: "Its exact name" })),
    field(
      "Person or message id",
      h("input", { name: "person", value: query.person, placeholder: "Phone, email or id" }),
    ),
    field("From", time("since")),
    field("Until", time("until")),
    h("button.primary", "Search"),
  );
  node.onchange = ({ target }) => target.matches("select") && node.requestSubmit();
  return node;
}

/** A time input holds the browser's own time, without a zone. */
const fromLocal = (text) => text && new Date(text).toISOString();

function toLocal(text) {
  const at = new Date(text);
  return isNaN(at) ? "" : new Date(at - at.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}

async function save(filters) {
  const href = URL.createObjectURL(await download("messages.csv", filters));
  h("a", { href, download: "deliveries.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** The matches found so far, and which of them are selected. */
class Results {
  node = h("section.card.flush", { "aria-label": "Messages" });
  messages = [];
  #bar = h("div.toolbar");
  #selected = new Map();
  #cursor = null;
  #turn = 0;

  constructor(filters, signal) {
    this.filters = filters;
    this.signal = signal;
  }

  async load() {
    const turn = ++this.#turn;
    lastFilters = this.filters;
    this.node.ariaBusy = true;
    const found = await this.#fetchPage(null).catch((error) => ({ messages: [], error }));
    if (turn !== this.#turn) return;
    this.node.ariaBusy = null;
    ({ messages: this.messages, cursor: this.#cursor } = found);
    this.#selected.clear();
    if (found.error) fill(this.node, problem(found.error));
    else this.#draw();
  }

  async #fetchPage(cursor) {
    const found = await this.#fetch(cursor, PAGE, PAGES_TRIED);
    const rooms = await roomFor(found.messages);
    return { ...found, messages: found.messages.map((message) => ({ ...message, room: rooms.get(message.id) })) };
  }

  async #fetch(cursor, wanted, pages) {
    const [messages, filters] = [[], this.filters];
    do {
      const page = await get("messages", {
        ...filters,
        cursor,
        limit: Math.min(200, wanted - messages.length),
      });
      messages.push(...page.messages);
      cursor = page.next_cursor;
    } while (
      cursor &&
      messages.length < wanted &&
      --pages &&
      filters === this.filters &&
      !this.signal.aborted
    );
    return { messages, cursor };
  }

  async #loadMore() {
    const [turn, shown] = [this.#turn, this.messages.length];
    const { messages, cursor } = await this.#fetchPage(this.#cursor);
    if (turn !== this.#turn) return;
    this.messages.push(...messages);
    this.#cursor = cursor;
    this.#draw();
    (
      this.node.querySelector(`tbody tr:nth-child(${shown + 1}) a`) ?? this.node.querySelector(".more button")
    )?.focus();
  }

  async #selectEveryMatch() {
    const turn = this.#turn;
    const { messages, cursor } = await this.#fetch(null, MOST_SELECTED, Infinity);
    if (turn !== this.#turn) return;
    this.#select(messages, true);
    if (cursor)
      toast(
        `Only the newest ${number(MOST_SELECTED)} were looked at. Act on them, then select again.`,
        "warn",
      );
  }

  #select(messages, isSelected) {
    for (const message of messages) {
      if (isSelected && isActionable(message)) this.#selected.set(message.id, message);
      else this.#selected.delete(message.id);
    }
    const boxes = [...this.node.querySelectorAll("tbody input")];
    for (const box of boxes) box.checked = this.#selected.has(box.value);
    const all = this.node.querySelector("thead input");
    if (!all) return this.#drawBar(false); // a viewer selects nothing
    all.checked = boxes.length > 0 && boxes.every((box) => box.checked);
    all.indeterminate = !all.checked && boxes.some((box) => box.checked);
    this.#drawBar(all.checked);
  }

  #drawBar(isAllShown) {
    const selected = [...this.#selected.values()];
    const bulk = (verb, act) => {
      const some = able(selected, verb);
      const run = async () => (await act(some)) && this.load();
      return some.length > 0 && action(`${words(verb)} ${number(some.length)}`, run);
    };
    const shown = `${this.#cursor ? "The newest " : ""}${count(this.messages.length, "message")}`;
    const hasMore = isAllShown && this.#cursor && selected.length <= this.messages.length;
    fill(
      this.#bar,
      h(
        "span",
        { role: "status" },
        selected.length ? h("b", `${number(selected.length)} selected`) : h("span.muted", shown),
      ),
      hasMore && action("Select every match", () => this.#selectEveryMatch(), "quiet"),
      h("div.actions", bulk("retry", retry), bulk("cancel", cancel)),
    );
  }

  #draw() {
    const more =
      this.#cursor &&
      h(
        "div.more",
        action(this.messages.length ? "Show older" : "Search further back", () => this.#loadMore()),
      );
    if (!this.messages.length) return fill(this.node, this.#nothing(), more);
    const box = (label, messages, value) =>
      h("input", {
        type: "checkbox",
        value,
        "aria-label": label,
        disabled: !messages.some(isActionable),
        onchange: ({ target }) =>
          this.#select(target.checked || value ? messages : [...this.#selected.values()], target.checked),
      });
    const pick = (message) =>
      isActionable(message) && box(`Select the message to ${addressees(message)}`, [message], message.id);
    fill(
      this.node,
      this.#bar,
      table(session.mayAct ? [[box("Select all", this.messages), pick, "pick"], ...COLUMNS] : COLUMNS, this.messages),
      more,
    );
    this.#select([], true);
  }

  #nothing() {
    if (this.#cursor) return empty("No match yet", `Nothing since ${exact(createdAt(this.#cursor))}.`);
    if (Object.values(this.filters).some(Boolean))
      return empty("No messages match", "Try fewer filters. A campaign's name must be exact, and old messages leave the log.");
    return empty("No messages yet", "Each send through the proxy is logged here, without its text.");
  }
}

const isActionable = ({ actions }) => session.mayAct && (actions.includes("retry") || actions.includes("cancel"));
const createdAt = (id) => parseInt(id.slice(0, 8) + id.slice(9, 13), 16);

const COLUMNS = [
  ["To", (message) => link(addressees(message), "deliveries", message.id), "lead"],
  ["Status", (message) => [badge(message.status), message.receipt && [" ", badge(message.receipt)]]],
  ["Why", (message) => both(why(message), shadowed(message)), "wide"],
  ["Campaign", (message) => message.campaign],
  ["Upstream", (message) => message.upstream, "short"],
  ["Client", (message) => message.client, "short"],
  ["Received", (message) => when(message.created_at), "figure"],
];

const both = (first, second) => (first || second) && [first, second];
const shadowed = ({ shadow_policies: names }) =>
  names.length > 0 && h("div.small.muted", `${names.join(", ")} would have stopped it`);

function why({ status, policy, reason, room, due_at: dueAt, attempts, last_refused_at: last, receipt_reason: lost }) {
  if (lost) return h("span.muted", words(lost));
  if (room?.is_full) reason = roomInWords(room);
  if (last) reason = [reason, " · latest ", when(last)];
  if (status === "deferred" && !room?.is_full) reason = dueAt ? ["due ", when(dueAt)] : "waiting its turn";
  if (status === "sent")
    return policy
      ? h("span.muted", `Delayed by ${policy}`)
      : attempts > 1 && h("span.muted", `${attempts} attempts`);
  return (policy || reason) && [policy, h("span.muted", policy && reason && " · ", reason)];
}
