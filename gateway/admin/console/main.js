// Signing in, and showing the page that the address names: `#/page/name?query`.

import { get, session } from "./api.js";
import { audit } from "./audit.js";
import { campaigns } from "./campaigns.js";
import { deliveries } from "./deliveries.js";
import { action } from "./dialogs.js";
import { fill, form, h } from "./dom.js";
import { explain } from "./explain.js";
import { setClock } from "./format.js";
import { message } from "./message.js";
import { overview } from "./overview.js";
import { field, heading, problem } from "./parts.js";
import { people } from "./people.js";
import { policies } from "./policies.js";

const PAGES = new Map([
  ["", overview],
  ["deliveries", (place) => (place.name ? message(place) : deliveries(place))],
  ["campaigns", campaigns],
  ["people", people],
  ["policies", policies],
  ["explain", explain],
  ["audit", audit],
]);

const [main, nav, user, signOut, skip] = ["main", "nav", "#user", "#sign-out", "#skip"].map((name) =>
  document.querySelector(name),
);
let visit = new AbortController();

function leave() {
  visit.abort();
  visit = new AbortController();
  document.querySelector("dialog")?.close();
  return visit.signal;
}

async function show() {
  const signal = leave();
  const [, page = "", name = "", query = ""] = location.hash.match(/^#\/([^/?]*)\/?([^?]*)\??(.*)/) ?? [];
  let content;
  main.ariaBusy = true;
  try {
    const me = await get("me");
    const status = await get("status");
    session.mayAct = me.role === "operator";
    user.textContent = `${me.name} (${me.role})`;
    nav.querySelector('[href="#/people"]').hidden = !session.mayAct;
    setClock(status.now);
    if (!PAGES.has(page)) throw new Error("there is no such page");
    if (page === "people" && !session.mayAct) throw new Error("only an operator may look a person up");
    const filters = Object.fromEntries(new URLSearchParams(query));
    content = await PAGES.get(page)({ name: decodeURIComponent(name), query: filters, status, signal });
  } catch (error) {
    content = [heading("This page cannot be shown", "", action("Try again", show)), problem(error)];
  }
  if (signal.aborted) return;
  nav.hidden = false;
  user.hidden = signOut.hidden = !session.token;
  for (const link of nav.children) link.ariaCurrent = link.hash === `#/${page}` ? "page" : null;
  present(content);
}

function present(content) {
  const isFirst = !main.querySelector("h1");
  fill(main, content).ariaBusy = null;
  document.title = `${main.querySelector("h1").textContent} · Sendgate`;
  scrollTo(0, 0);
  (main.querySelector("[data-start]") ?? (isFirst ? null : main.querySelector("h1")))?.focus();
}

function askForToken() {
  const wasRefused = Boolean(session.token);
  leave();
  session.token = null;
  nav.hidden = user.hidden = signOut.hidden = true;
  const signIn = ({ token }) => {
    session.token = token.trim();
    show();
  };
  const input = h("input", {
    name: "token",
    type: "password",
    required: true,
    autocomplete: "current-password",
    "data-start": true,
  });
  present(
    form(
      "card.stack.sign-in",
      signIn,
      heading("Sign in", [
        "Your token is under ",
        h("code", "admin.users"),
        " or ",
        h("code", "admin.token"),
        " in the policy file. It is kept until this tab closes.",
      ]),
      wasRefused && problem(new Error("that is not an admin token")),
      field("Admin token", input),
      h("button.primary", "Sign in"),
    ),
  );
}

session.onRefused = askForToken;
skip.onclick = () => main.querySelector("h1")?.focus();
signOut.onclick = () => {
  session.token = null;
  askForToken();
};
addEventListener("hashchange", show);
show();
