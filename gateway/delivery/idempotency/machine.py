"""When a request is a repeat, and what is then done with it.

The store holds one *claim* for each idempotency key, and for each request without one: which message the latest
such request was about, and whether its caller hung up. People do say "ok" twice, so an identical request without a
key is a new message unless it is evidently a retry. A rejection or a certain failure claims nothing.
"""

from typing import Literal

from gateway.message.record import FAILED, REJECTED, SENDING, UNKNOWN, Message

# The claim, together with the message that it names. `unheard` means that the latest caller hung up.
Claim = Literal["sending", "sending unheard", "answered", "answered unheard", "unknown", "resumable"]
# A `retry` has a key or an SDK's marker, comes within `dedupe_window`, or was found to be a repeat before.
Arrival = Literal["request", "retry"]
Step = Literal["send", "wait", "replay", "resume", "refuse"]

STEPS: dict[Claim, dict[Arrival, Step]] = {
    "sending":          {"request": "send",   "retry": "wait"},
    "sending unheard":  {"request": "wait",   "retry": "wait"},
    "answered":         {"request": "send",   "retry": "replay"},
    "answered unheard": {"request": "replay", "retry": "replay"},
    "unknown":          {"request": "refuse", "retry": "refuse"},
    "resumable":        {"request": "resume", "retry": "resume"},
}  # fmt: skip

# A caller can hang up at any moment, but only a request that is known to be about a message can mark its claim
# unheard. So a hang-up during a look-up is kept, as `abandoned`, until the look-up has answered.
Standing = Literal["undecided", "decided", "abandoned", "unheard", "done"]
Event = Literal["look up", "decide", "hang up", "finish"]

STANDINGS: dict[Standing, dict[Event, Standing]] = {
    "undecided": {"look up": "undecided", "decide": "decided", "hang up": "abandoned", "finish": "done"},
    "decided":   {"look up": "undecided", "decide": "decided", "hang up": "unheard",   "finish": "decided"},
    "abandoned": {"look up": "abandoned", "decide": "unheard", "hang up": "abandoned", "finish": "done"},
    "unheard":   {"look up": "unheard",   "decide": "unheard", "hang up": "unheard",   "finish": "unheard"},
    "done":      {"look up": "done",      "decide": "done",    "hang up": "done",      "finish": "done"},
}  # fmt: skip


def claims(message: Message | None) -> bool:
    return message is not None and message.status is not REJECTED and message.status is not FAILED


def claim_on(message: Message, *, is_unheard: bool, may_resume: bool) -> Claim:
    if message.will_be_settled:  # so its caller is told that it is queued, and must not send it again
        return "answered" if message.public_id and not is_unheard else "answered unheard"
    if message.status is UNKNOWN:
        return "resumable" if may_resume else "unknown"
    if message.status is SENDING and not message.public_id:  # with one, it was answered when it was deferred
        return "sending unheard" if is_unheard else "sending"
    return "answered unheard" if is_unheard else "answered"
