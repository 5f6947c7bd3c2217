// Messages by outcome, as stacked bars. A span in which no gateway ran is hatched, never drawn as zero.

import { h } from "./dom.js";
import { clock, count, now, number, sum, words } from "./format.js";
import { empty, hrefOf, tone } from "./parts.js";

const OUTCOMES = ["sent", "replayed", "deferred", "undeliverable", "rejected", "failed", "unknown", "cancelled"];

/** Null if nothing is known of the whole range. */
export const total = ({ points }, outcome) => (points.length ? sum(points.map((point) => point[outcome])) : null);

export function stepInWords({ step_seconds: seconds }) {
  const [unit, size] = [["hour", 3600], ["minute", 60], ["second", 1]].find(([, each]) => seconds >= each);
  return seconds === size ? unit : count(seconds / size, unit);
}

export function chart(history, title) {
  if (!history.points.length) return empty("Not known", `No gateway was recording ${title}.`);
  const seen = OUTCOMES.map((outcome) => [outcome, total(history, outcome)]).filter(([, amount]) => amount);
  if (!seen.length)
    return empty(`No messages ${title}`, "They appear here as soon as a client sends through the proxy.");

  const steps = stepsOf(history);
  const top = roundUp(Math.max(...history.points.map((point) => sum(OUTCOMES.map((name) => point[name])))));
  const description = `Messages ${title}: ${seen.map(([name, amount]) => `${amount} ${name}`).join(", ")}`;
  const marks = [steps[0].since, steps[Math.floor(steps.length / 2)].since, Math.min(Date.parse(history.until), now())];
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
        { "aria-hidden": "true" },
        withGapsJoined(steps).map((step) => bar(step, top)),
      ),
      h(
        "div.between",
        marks.map((at) => h("span", clock(at))),
      ),
    ),
    h(
      "ul.legend",
      seen.map(([name, amount]) => h(`li.${tone(name)}`, words(name), h("b", number(amount)))),
      steps.some(({ point }) => !point) && h("li.gap", "Not known: no gateway was recording"),
    ),
  ];
}

/** Every step of the range, with its point if it has one. */
function stepsOf({ since, until, step_seconds: seconds, points }) {
  const [length, end, steps] = [seconds * 1000, Date.parse(until), []];
  const known = new Map(points.map((point) => [Date.parse(point.at), point]));
  for (let at = Date.parse(since), next; at < end; at = next) {
    next = Math.min(end, (Math.floor(at / length) + 1) * length);
    steps.push({ since: new Date(at).toISOString(), until: new Date(next).toISOString(), point: known.get(at) });
  }
  return steps;
}

function withGapsJoined(steps) {
  const joined = [];
  for (const step of steps) {
    const last = joined.at(-1);
    if (last && !last.point && !step.point) Object.assign(last, { until: step.until, width: last.width + 1 });
    else joined.push({ ...step, width: 1 });
  }
  return joined;
}

function bar({ since, until, point, width }, top) {
  if (!point)
    return h("div.gap", { style: `flex-grow: ${width}`, title: `Not known from ${clock(since)} to ${clock(until)}` });
  const parts = OUTCOMES.filter((name) => point[name]);
  const lines = parts.map((name) => `${words(name)}: ${number(point[name])}`);
  // The keyboard has the log's own time filter, and is spared a stop at each bar.
  return h(
    "a",
    { href: hrefOf("deliveries", "", { since, until }), tabindex: -1, title: [clock(since), ...lines].join("\n") },
    parts.map((name) => h(`div.${tone(name)}`, { style: `height: ${(point[name] / top) * 100}%` })),
  );
}

/** To a round number whose half is whole. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10]
    .map((each) => each * power)
    .find((top) => top >= value && top % 2 === 0);
}
