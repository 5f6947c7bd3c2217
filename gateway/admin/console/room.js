// How full the limit that stopped a message is now.

import { get } from "./api.js";
import { clock, number } from "./format.js";

export const MOST_ASKED = 100;
const STOPPED = ["deferred", "undeliverable", "rejected"];

/** By message id, for those of the first hundred that a limit stopped. */
export async function roomFor(messages) {
  const stopped = messages.filter(({ status, policy }) => policy && STOPPED.includes(status));
  const ids = stopped.slice(0, MOST_ASKED).map(({ id }) => id);
  const found = ids.length ? (await get("room", { ids: ids.join() })).messages : [];
  return new Map(found.map((room) => [room.id, room]));
}

/** "2 of 2 in 24 hours; room at 14:05" */
export function roomInWords({ used, max, cost, window, is_full: isFull, room_at: at }) {
  const state = `${number(used)} of ${number(max)} ${window}${cost === 1 ? "" : `, and it needs ${number(cost)}`}`;
  if (!isFull) return `${state}; room now`;
  return `${state}; ${at ? `room at ${clock(at)}` : "waiting will not make room"}`;
}
