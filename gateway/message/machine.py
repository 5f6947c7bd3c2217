"""Every way in which a message changes: `apply(message, event, now)` gives the next record.

- `sending` is stored before an attempt and replaced after it, so a crash in between leaves `unknown`.
- A message whose attempt may have reached the provider is `in_doubt` from then on. It can still end `sent`, but
  only an operator, or a search of the provider's list, can say that it was not.
- Only an operator moves a message out of `undeliverable` or `failed`.

Each event names, in `moves`, the statuses it may find and those it may leave. Together they are `TRANSITIONS`,
from which the manual's diagram is drawn.
"""

from collections.abc import Mapping, Set
from typing import Any, ClassVar

from msgspec import Struct
from msgspec.structs import replace

from gateway.clock import DAY, SECOND
from gateway.message.record import (
    CANCELLED,
    DEFERRED,
    FAILED,
    NEW,
    NOT_SENT,
    RECEIPTS,
    REJECTED,
    SENDING,
    SENT,
    UNDELIVERABLE,
    UNKNOWN,
    Message,
    Place,
    Refund,
    Search,
    Status,
    Step,
    Watch,
)

LONGEST_TIMELINE = 50

_TIME_TO_LEAVE = DAY  # for an operator's retry that no policy defers
_FIRST_LOOK = SECOND
_SEVERAL_REASONS = "for several reasons"
_WANTS_REQUEST = frozenset({SENDING, DEFERRED, UNDELIVERABLE, FAILED, UNKNOWN})
# Any other field is the operator's own, and may have been read from the person's data.
_IMPERSONAL = (
    "upstream",
    "operation",
    "direction",
    "channel",
    "account",
    "line",
    "class",
    "campaign",
    "kind",
)

Moves = Mapping[Status, Set[Status]]


class Event(Struct, frozen=True, gc=False):
    moves: ClassVar[Moves] = {status: {status} for status in Status}

    def after(self, message: Message, now: int) -> Message:
        raise NotImplementedError


class Impossible(Exception):
    """The event cannot happen to a message with this status."""


def apply(message: Message, event: Event, now: int) -> Message:
    changed = event.after(message, now)
    if changed.status not in event.moves.get(message.status, ()):
        raise Impossible(
            f"{type(event).__name__} cannot make a message that is {message.status} {changed.status}"
        )
    return changed


# Admission.


class Admit(Event, frozen=True):
    """It has been charged, and an attempt follows."""

    moves = {NEW: {SENDING}, DEFERRED: {SENDING}, SENDING: {SENDING}, UNKNOWN: {SENDING}}
    owner: str
    refunds: list[Refund]
    dedupes_for: int
    search: Search | None = None

    def after(self, message: Message, now: int) -> Message:
        search, earlier = self.search, message.search
        if search and earlier:
            began = earlier.began if message.in_doubt or earlier.resends else search.began
            search = replace(search, began=began, resends=earlier.resends, claim=earlier.claim)
        return replace(
            message,
            status=SENDING,
            owner=self.owner,
            refunds=self.refunds,
            search=search,
            queues=[],
            due=0,
            round_began=message.round_began if message.round_attempts else now,
            dedupes_until=message.dedupes_until if message.in_doubt else now + self.dedupes_for,
        )


class Reject(Event, frozen=True):
    moves = {NEW: {REJECTED}}
    policy: str
    reason: str
    cost: int = 1

    def after(self, message: Message, now: int) -> Message:
        return _settled(message, now, REJECTED, self.policy, self.reason, cost=self.cost)


class Merge(Event, frozen=True):
    """It is to stand for this refusal too, so it keeps what they have in common, and nobody's name."""

    moves = {REJECTED: {REJECTED}}
    other: Message

    def after(self, message: Message, now: int) -> Message:
        other = self.other
        if not message.last_refused:
            fields = {name: value for name, value in message.fields.items() if name in _IMPERSONAL}
            return replace(
                message,
                fields=fields,
                recipients=[],
                tags=[],
                shadowed=[],
                send_at=0,
                keyed=False,
                key="",
                last_refused=now,
            )
        if not message.fields.items() <= other.fields.items():
            message = replace(message, fields=dict(message.fields.items() & other.fields.items()))
        if message.credential not in ("", other.credential):
            message = replace(message, credential="")
        if message.reason not in (_SEVERAL_REASONS, other.reason):
            step = Step(message.created, REJECTED, f"{message.policy}: {_SEVERAL_REASONS}")
            message = replace(message, reason=_SEVERAL_REASONS, timeline=[step])
        return message


class Tally(Event, frozen=True):
    """So many refusals have been merged into it."""

    moves = {REJECTED: {REJECTED}}
    count: int
    last: int

    def after(self, message: Message, now: int) -> Message:
        return replace(message, count=self.count, last_refused=self.last)


class Defer(Event, frozen=True):
    moves = {NEW: {DEFERRED}, SENDING: {DEFERRED}, DEFERRED: {DEFERRED}}
    policy: str
    reason: str
    place: Place
    deadline: int
    deferred_by: dict[str, int]
    backlog: str = ""

    def after(self, message: Message, now: int) -> Message:
        return _settled(
            message,
            now,
            DEFERRED,
            self.policy,
            self.reason,
            due=min(self.place.due, self.deadline),
            queues=self.place.queues,
            own_queues=self.place.own_queues,
            joined=self.place.joined,
            deadline=self.deadline,
            deferred_by=self.deferred_by,
            backlog=self.backlog or message.backlog,
        )


class Trim(Event, frozen=True):
    """Some recipients have become messages of their own. These are left."""

    recipients: list[str]
    tags: list[str]
    children: list[str]

    def after(self, message: Message, now: int) -> Message:
        return replace(
            message,
            recipients=self.recipients,
            tags=self.tags,
            children=message.children + self.children,
            trimmed=message.trimmed + len(message.tags) - len(self.tags),
        )


class SetPriority(Event, frozen=True):
    """The policy file has given its class another."""

    priority: int

    def after(self, message: Message, now: int) -> Message:
        return replace(message, priority=self.priority)


class SetCost(Event, frozen=True):
    cost: int

    def after(self, message: Message, now: int) -> Message:
        return replace(message, cost=self.cost)


class Shadow(Event, frozen=True):
    """These shadow policies would have stopped it."""

    policies: list[str]

    def after(self, message: Message, now: int) -> Message:
        return replace(message, shadowed=sorted({*message.shadowed, *self.policies}))


class SetLine(Event, frozen=True):
    line: str

    def after(self, message: Message, now: int) -> Message:
        return replace(message, fields=message.fields | {"line": self.line})


class Recharge(Event, frozen=True):
    """Its charges have been moved, corrected or given back."""

    refunds: list[Refund]

    def after(self, message: Message, now: int) -> Message:
        return replace(message, refunds=self.refunds)


class SetWatches(Event, frozen=True):
    watches: list[Watch]

    def after(self, message: Message, now: int) -> Message:
        return replace(message, watches=self.watches)


class Acknowledge(Event, frozen=True):
    """The gateway answers for the provider, with this id."""

    public_id: str

    def after(self, message: Message, now: int) -> Message:
        return replace(message, public_id=self.public_id)


# Attempts, and what they come to.


class Attempt(Event, frozen=True):
    moves = {SENDING: {SENDING}}
    began: int
    detail: str
    in_doubt: bool
    delayed_by: str = ""

    def after(self, message: Message, now: int) -> Message:
        return replace(
            message,
            attempts=message.attempts + 1,
            round_attempts=message.round_attempts + 1,
            in_doubt=message.in_doubt or self.in_doubt,
            policy=self.delayed_by or message.policy,
            reason=self.detail,
            timeline=_with_step(message, self.began, "attempt", self.detail),
        )


class Confirm(Event, frozen=True):
    """The provider has taken it. That holds even if another gateway has taken the message over meanwhile."""

    moves = {SENDING: {SENT}, UNKNOWN: {SENT}, DEFERRED: {SENT}}
    provider_id: str
    is_refundable: bool  # it could yet be cancelled or recounted

    def after(self, message: Message, now: int) -> Message:
        refunds = message.refunds if self.is_refundable else []
        return _settled(
            message,
            now,
            SENT,
            message.policy,
            "",
            provider_id=self.provider_id,
            in_doubt=False,
            refunds=refunds,
        )


class Receive(Event, frozen=True):
    """A receipt has come, and `is_news`."""

    moves = {SENT: {SENT}}
    receipt: str
    reason: str
    code: str

    def after(self, message: Message, now: int) -> Message:
        detail = self.reason.replace("_", " ") + (f" ({self.code})" if self.code else "")
        timeline = (
            _with_step(message, now, self.receipt, detail) if self.receipt in RECEIPTS else message.timeline
        )
        return replace(message, receipt=self.receipt, receipt_reason=self.reason, timeline=timeline)


def is_news(receipt: str, known: str) -> bool:
    """The weightiest receipt stands, so their order of arrival makes no difference."""
    order = ("", "sent", *RECEIPTS)
    return receipt in order and order.index(receipt) > order.index(known)


class BackOff(Event, frozen=True):
    """The outbox is to make the next attempt."""

    moves = {SENDING: {DEFERRED}}
    reason: str
    until: int
    deadline: int

    def after(self, message: Message, now: int) -> Message:
        times = {"due": self.until, "not_before": self.until, "deadline": self.deadline}
        return _settled(message, now, DEFERRED, message.policy, self.reason, **times)


class Hold(BackOff, frozen=True):
    """The provider refused its credential, which is no fault of the message's and uses up none of its attempts."""

    policy: str

    def after(self, message: Message, now: int) -> Message:
        changes = {"due": self.until, "not_before": self.until, "round_attempts": message.round_attempts - 1}
        return _settled(message, now, DEFERRED, self.policy, self.reason, **changes)


class GiveUp(Event, frozen=True):
    moves = {
        NEW: {UNDELIVERABLE},
        SENDING: {FAILED, UNDELIVERABLE, UNKNOWN},
        DEFERRED: {FAILED, UNDELIVERABLE, UNKNOWN},
    }
    policy: str
    reason: str
    has_expired: bool = False  # it is out of time, and did not fail

    def after(self, message: Message, now: int) -> Message:
        has_failed = (message.round_attempts or message.status is SENDING) and not self.has_expired
        status = UNKNOWN if message.in_doubt else FAILED if has_failed else UNDELIVERABLE
        if message.search and message.in_doubt and message.status is SENDING:
            message = _searched(message, ended=now, due=now + _FIRST_LOOK)
        return _settled(message, now, status, self.policy, self.reason)


class Resume(Event, frozen=True):
    """Its caller has asked for it again."""

    moves = {UNKNOWN: {UNKNOWN}}

    def after(self, message: Message, now: int) -> Message:
        return replace(message, round_attempts=0)


class TakeOver(Event, frozen=True):
    """Its gateway is gone, and its attempt may have arrived."""

    moves = {SENDING: {UNKNOWN, DEFERRED}}
    repeat_within: int | None  # None unless the outbox can repeat it harmlessly

    def after(self, message: Message, now: int) -> Message:
        reason = "its gateway stopped, or lost the store, mid-attempt"
        message = replace(
            message, in_doubt=True, attempts=message.attempts + 1, round_attempts=message.round_attempts + 1
        )
        if self.repeat_within is None:
            if message.search:  # a gateway that is only frozen may be waiting for the answer still
                message = _searched(message, ended=max(now, message.search.ended), due=now)
            return _settled(message, now, UNKNOWN, message.policy, reason)
        deadline = max(message.deadline, message.round_began + self.repeat_within)
        return _settled(message, now, DEFERRED, message.policy, reason, due=now, deadline=deadline)


# Looking for an unknown message at the provider.


class LookAgain(Event, frozen=True):
    moves = {UNKNOWN: {UNKNOWN}}
    due: int
    finding: str = ""
    is_late: bool = False

    def after(self, message: Message, now: int) -> Message:
        assert message.search
        if self.finding not in ("", message.search.finding):
            message = _searched(_looked_up(message, now, self.finding), finding=self.finding)
        assert message.search
        return _searched(message, due=self.due, late_looks=message.search.late_looks + self.is_late)


class Supersede(Event, frozen=True):
    """Its caller heard nothing, and the same request has come again as a new message."""

    moves = {UNKNOWN: {UNKNOWN}}

    def after(self, message: Message, now: int) -> Message:
        return _searched(message, may_resend=False, claim="")


class Find(Event, frozen=True):
    """The provider lists it. `Confirm` follows."""

    moves = {UNKNOWN: {UNKNOWN}}
    provider_id: str
    listed_as: str

    def after(self, message: Message, now: int) -> Message:
        detail = f"found as {self.provider_id}" + (f" ({self.listed_as})" if self.listed_as else "")
        return _searched(_looked_up(message, now, detail), due=0, was_found=True)


class Miss(Event, frozen=True):
    """The provider does not have it. The outbox sends it again, unless there is an objection."""

    moves = {UNKNOWN: {DEFERRED, FAILED}}
    deadline: int = 0
    objection: str = ""

    def after(self, message: Message, now: int) -> Message:
        assert message.search
        resends, reason = message.search.resends + 1, "the provider does not have it"
        message = _searched(_looked_up(replace(message, in_doubt=False), now, reason), due=0, resends=resends)
        if self.objection:
            return _settled(message, now, FAILED, message.policy, f"{reason}, and {self.objection}")
        times = {"due": now, "not_before": 0, "deadline": self.deadline}
        return _settled(message, now, DEFERRED, message.policy, f"{reason}, so it goes again", **times)


class Abandon(Event, frozen=True):
    """No look-up could tell. It is left to an operator."""

    moves = {UNKNOWN: {UNKNOWN}}
    finding: str

    def after(self, message: Message, now: int) -> Message:
        reason = f"no more look-ups: {self.finding}"
        return _searched(_looked_up(replace(message, reason=reason), now, reason), due=0)


# The outbox's worker.


class Lease(Event, frozen=True):
    moves = {DEFERRED: {DEFERRED}}
    owner: str
    until: int

    def after(self, message: Message, now: int) -> Message:
        return replace(message, owner=self.owner, due=self.until)


class Reschedule(Event, frozen=True):
    moves = {DEFERRED: {DEFERRED}}
    due: int

    def after(self, message: Message, now: int) -> Message:
        return replace(message, due=self.due)


# What callers, operators and recipients ask for.


class Cancel(Event, frozen=True):
    moves = {NEW: {CANCELLED}, DEFERRED: {CANCELLED, UNKNOWN}, UNDELIVERABLE: {CANCELLED}}
    policy: str
    reason: str

    def after(self, message: Message, now: int) -> Message:
        return _settled(message, now, UNKNOWN if message.in_doubt else CANCELLED, self.policy, self.reason)


class Recall(Event, frozen=True):
    """The provider has cancelled it before its scheduled time."""

    moves = {SENT: {CANCELLED}}

    def after(self, message: Message, now: int) -> Message:
        return _settled(message, now, CANCELLED, message.policy, "cancelled at the provider")


class Retry(Event, frozen=True):
    """An operator has it judged as if it had just arrived. For an unknown one, that accepts the risk of a duplicate."""

    moves = {UNDELIVERABLE: {DEFERRED}, FAILED: {DEFERRED}, UNKNOWN: {DEFERRED}, DEFERRED: {DEFERRED}}
    rank: str
    ignore_limits: bool

    def after(self, message: Message, now: int) -> Message:
        reason = "retried by an operator" + (", ignoring limits" if self.ignore_limits else "")
        if message.search:
            message = _searched(message, due=0)
        if self.ignore_limits or message.status is not DEFERRED:  # otherwise it keeps its place
            deadline = now + _TIME_TO_LEAVE
            message = replace(
                message,
                policy="",
                deferred_by={},
                queues=[],
                own_queues=[],
                rank=self.rank,
                deadline=deadline,
            )
        return replace(
            message,
            status=DEFERRED,
            reason=reason,
            owner="",
            due=now,
            not_before=0,
            round_attempts=0,
            ignore_limits=self.ignore_limits,
            timeline=_with_step(message, now, DEFERRED, reason),
        )


class Reauthorise(Event, frozen=True):
    """An operator has given its request another credential, with this tag."""

    credential: str

    def after(self, message: Message, now: int) -> Message:
        timeline = _with_step(message, now, message.status, "given a new credential by an operator")
        return replace(message, credential=self.credential, owner="", timeline=timeline)


class Settle(Event, frozen=True):
    """An operator has found out what became of it."""

    moves = {UNKNOWN: {SENT, FAILED}}
    was_sent: bool

    def after(self, message: Message, now: int) -> Message:
        message = replace(
            message, in_doubt=False, timeline=_with_step(message, now, "settled", "by an operator")
        )
        return _settled(
            message, now, SENT if self.was_sent else FAILED, message.policy, "settled by an operator"
        )


class Erase(Event, frozen=True):
    """A person is forgotten. These recipients and refunds are the others'."""

    recipients: list[str]
    tags: list[str]
    refunds: list[Refund]

    def after(self, message: Message, now: int) -> Message:
        fields = {name: value for name, value in message.fields.items() if self.tags or name in _IMPERSONAL}
        return replace(
            message,
            recipients=self.recipients,
            tags=self.tags,
            refunds=self.refunds,
            # The key of a count that is kept for each person ends with their tag.
            watches=[watch for watch in message.watches if self.tags and watch.key.endswith("|")],
            fields=fields,
            has_request=message.has_request and bool(self.tags),
            backlog="",
            owner="",
            queues=[],
            own_queues=[],
            due=max(now, message.not_before) if message.status is DEFERRED else 0,
        )


TRANSITIONS = {event.__name__: event.moves for event in Event.__subclasses__()}


def stored(message: Message, now: int, revision: int, expires: int, *, with_request: bool) -> Message:
    """As the store will hold it. A request is kept for as long as it could still be sent, and no longer."""
    has_request = (with_request or message.has_request) and message.status in _WANTS_REQUEST
    return replace(message, updated=now, revision=revision, expires=expires, has_request=has_request)


def showing(message: Message, recipients: list[str], fields: dict[str, str]) -> Message:
    """A copy to be shown or told of, which never takes the record's place."""
    return replace(
        message, recipients=recipients, fields=fields, tags=message.tags if recipients else [], refunds=[]
    )


def archived(sent: Message) -> Message:
    """Less what only another attempt would use."""
    return replace(sent, key="", round_attempts=0, round_began=0, dedupes_until=0)


def _settled(message: Message, now: int, status: Status, policy: str, reason: str, **changes: Any) -> Message:
    """Nobody is working on it any more."""
    if status is not message.status or policy != message.policy:
        detail = "" if status is SENT else f"{policy}: {reason}" if policy and reason else reason
        changes["timeline"] = _with_step(message, now, status, detail)
    if status is not DEFERRED and (message.due or message.own_queues):
        changes |= {"due": 0, "queues": [], "own_queues": []}
    if status in NOT_SENT:
        changes["refunds"] = []
    return replace(message, status=status, owner="", policy=policy, reason=reason, **changes)


def _searched(message: Message, **changes: Any) -> Message:
    assert message.search
    return replace(message, search=replace(message.search, **changes))


def _looked_up(message: Message, now: int, finding: str) -> Message:
    return replace(message, timeline=_with_step(message, now, "look-up", finding))


def _with_step(message: Message, at: int, event: str, detail: str) -> list[Step]:
    return [*message.timeline[1 - LONGEST_TIMELINE :], Step(at, event, detail)]
