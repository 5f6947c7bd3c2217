// Requests by outcome, as stacked bars.

import { h } from "./dom.js";
import { count, number, sum, words } from "./format.js";
import { empty, tone } from "./parts.js";

const OUTCOMES = ["sent", "replayed", "deferred", "undeliverable", "rejected", "failed", "unknown"];
const WIDTHS = [24, 60, 120]; // in steps: the chart widens as the gateway's memory fills

export function chart({ steps, step_seconds: seconds }) {
  const width = WIDTHS.find((each) => each >= steps.length) ?? steps.length;
  const span = count((width * seconds) / 60, "minute");
  const totals = OUTCOMES.map((outcome) => [outcome, sum(steps.map((step) => step.requests[outcome] ?? 0))]);
  const seen = totals.filter(([, total]) => total);
  if (!seen.length)
    return empty("No recent traffic", "Requests appear here as soon as a client sends through the proxy.");

  const top = roundUp(Math.max(...steps.map((step) => sum(Object.values(step.requests)))));
  const description = `Requests in the last ${span}: ${seen.map(([name, total]) => `${total} ${name}`).join(", ")}`;
  return [
    h(
      "div.chart",
      { role: "img", "aria-label": description },
      h(
        "div.scale",
        [top, top / 2, 0].map((mark) => h("span", number(mark))),
      ),
      h(
        "div.bars",
        Array.from({ length: width }, (_, slot) => bar(steps[slot - width + steps.length], top)),
      ),
      h("div.between", h("span", `${span} ago`), h("span", "now")),
    ),
    h(
      "ul.legend",
      seen.map(([name, total]) => h(`li.${tone(name)}`, words(name), h("b", number(total)))),
    ),
  ];
}

function bar(step, top) {
  if (!step) return h("div");
  const parts = OUTCOMES.filter((outcome) => step.requests[outcome]).map((name) => [
    name,
    step.requests[name],
  ]);
  const lines = parts.map(([name, amount]) => `${words(name)}: ${number(amount)}`);
  return h(
    "div",
    { title: [new Date(step.at).toLocaleTimeString(), ...lines].join("\n") },
    parts.map(([name, amount]) => h(`div.${tone(name)}`, { style: `height: ${(amount / top) * 100}%` })),
  );
}

/** To a round number whose half is whole. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10]
    .map((each) => each * power)
    .find((top) => top >= value && top % 2 === 0);
}
