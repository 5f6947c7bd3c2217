"""The fault campaign's traffic, and its verdict, which comes from the sandbox's own record."""

import asyncio
import itertools
import json
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import aiohttp

from tests.support.calls import push_request

CAP, LOWER_CAP = 3, 2  # a day, for each person
SPACING = 3  # seconds between one person's deferred messages
LINE_RATE = 5  # a second
PACED_LINE, OTHER_LINE = "+15555550101", "+15555550100"
UPSTREAMS = {"push": "onesignal", "imessage": "sendblue"}  # the first has keys, the second has none
ADDED = "imessage-2"  # the same account as `imessage`

_RETRY = "{attempts: 100, backoff: {first: 200ms, max: 1s}, hold: 1s}"
POLICIES = f"""
upstreams:
  push:
    provider: onesignal
    url: ${{SANDBOX}}/onesignal
    subscriptions_per_user: 1
    timeout: 3s
    retry: {_RETRY}
  imessage:
    provider: sendblue
    url: ${{SANDBOX}}/sendblue
    timeout: 3s
    retry: {_RETRY}
policies:
  capped:
    match: {{class: capped}}
    quota: {{max: {CAP}, window: 24h}}
    per: recipient
  spaced:
    match: {{class: spaced}}
    quota: {{max: 1, window: {SPACING}s}}
    per: recipient
    on_limit: {{defer: 1h}}
  paced:
    match: {{line: "{PACED_LINE}"}}
    rate: {{max: {LINE_RATE}, window: 1s}}
    on_limit: {{wait: 1s}}
"""

VERIFY_FOR = 10  # seconds
WITH_VERIFY = POLICIES.replace(
    f"{_RETRY}\npolicies:", f"{_RETRY[:-1]}, unknown: verify, verify_for: {VERIFY_FOR}s}}\npolicies:"
)


def with_credentials(policies, secret):
    for provider, key_id in (("onesignal", ""), ("sendblue", "id: id, ")):
        held = f"    credentials: {{{key_id}secret: {secret}}}\n    breaker: {{cooldown: 2s}}\n"
        policies = policies.replace(f"provider: {provider}\n", f"provider: {provider}\n{held}")
    return policies


def changed(policies):
    """With one more upstream, and a lower cap."""
    added = policies[policies.index("  imessage:\n") : policies.index("policies:\n")].replace(
        "imessage", ADDED
    )
    return policies.replace("policies:\n", f"{added}policies:\n").replace(
        f"max: {CAP}, window: 24h", f"max: {LOWER_CAP}, window: 24h"
    )


# Each kind of traffic, and how many messages in a row go to one person.
_KINDS = {"live": 1, "capped": 2 * CAP, "spaced": 3, "paced": 1}
_IDENTICAL = {"identical": 4}
_ACKNOWLEDGED = {"sent", "replayed", "deferred", "undeliverable"}
_NOT_SENT = {"rejected", "failed"}
_CALLER_TIMEOUT = aiohttp.ClientTimeout(total=5)
_CALLER_TRIES = 8
_QUOTA_PRECISION = 1  # quotas roll to the second: a message may reach the provider that long after its charge


@dataclass
class Message:
    upstream: str
    kind: str
    person: int
    text: str  # no other message has it, unless its kind is `identical`
    key: str
    answers: list[tuple[str, str]] = field(default_factory=list)  # Sendgate-Status and Sendgate-Id
    cap: int = CAP  # the highest that any gateway had when it was made
    via_added: bool = False

    @property
    def statuses(self):
        return {status for status, _ in self.answers}

    def request(self):
        headers = {"Sendgate-Class": self.kind} | ({"Idempotency-Key": self.key} if self.key else {})
        if self.upstream == "push":
            _, path, headers, body = push_request(f"user-{self.person}", text=self.text, headers=headers)
            return f"/push{path}", headers, body
        headers |= {"sb-api-key-id": "id", "sb-api-secret-key": "secret", "Content-Type": "application/json"}
        line = PACED_LINE if self.kind == "paced" else OTHER_LINE
        body = {"number": f"+1415{2_000_000 + self.person}", "from_number": line, "content": self.text}
        return (
            f"/{ADDED if self.via_added else self.upstream}/api/send-message",
            headers,
            json.dumps(body).encode(),
        )


class Load:
    """Callers who pick a gateway at random, dead or alive. Those with a key try again; the others never do."""

    def __init__(self, gateways, http, rng, *, identical=False):
        self._kinds = _KINDS | (_IDENTICAL if identical else {})
        self.messages = []
        self.cap, self.uses_added = CAP, False
        self._gateways, self._http, self._rng = gateways, http, rng
        self._people = itertools.count()
        self._turns = defaultdict(list)

    async def run(self, rate, stop):
        due = time.monotonic()
        async with asyncio.TaskGroup() as callers:
            while not stop.is_set():
                self.messages.append(message := self._next())
                message.cap, message.via_added = self.cap, self.uses_added and self._rng.random() < 0.5
                callers.create_task(self._call(message))
                if message.key and self._rng.random() < 0.2:
                    callers.create_task(self._call(message))  # a twin
                due += self._rng.expovariate(rate)
                await asyncio.sleep(due - time.monotonic())

    def _next(self):
        upstream, kind = self._rng.choice([*UPSTREAMS]), self._rng.choice([*self._kinds])
        if not (turns := self._turns[upstream, kind]):
            turns += [next(self._people)] * self._kinds[kind]
        person, name = turns.pop(), f"m{len(self.messages)}"
        if kind == "identical":  # with keys, since after a crash a bare one would pass for a retry
            return Message(upstream, kind, person, f"ok{person}", name)
        return Message(upstream, kind, person, name, name * (self._rng.random() < 0.5))

    async def _call(self, message):
        path, headers, body = message.request()
        for _ in range(_CALLER_TRIES if message.key else 1):
            url = self._rng.choice(self._gateways).url + path
            try:
                async with self._http.post(url, headers=headers, data=body, timeout=_CALLER_TIMEOUT) as got:
                    is_unserved = message.via_added and got.status == 404  # by a gateway with the old file
                    status = "rejected" if is_unserved else got.headers["Sendgate-Status"]
                    if status == "unknown" and got.status < 300:
                        status = "deferred"  # as far as an SDK can tell
                    message.answers.append((status, got.headers.get("Sendgate-Id")))
                    if got.status < 500 and not is_unserved:
                        return
            except (aiohttp.ClientError, TimeoutError):
                message.answers.append(("no answer", None))
            await asyncio.sleep(0.3)


@dataclass
class Tally:
    """For one provider. Each list holds the messages that broke a promise."""

    offered: int
    acknowledged: int
    delivered: int
    unknown: dict[str, str]  # the ids that the delivery log lists as such, and why
    verified: int  # were unknown, and then ended as sent
    duplicated: list[Message]
    lost: list[Message]  # acknowledged and not delivered; without keys, not listed as unknown either
    disowned: list[Message]  # delivered, though every answer said that it was not sent
    over_cap: list[Message]
    too_soon: list[Message]  # over a rolling limit of seconds, by the provider's clock
    lag_ms: int  # the most by which that clock was read late


def tally(upstream, messages, standin, unknown, verified, lags):
    offered = [message for message in messages if message.upstream == upstream]
    mine = {message.text: message for message in offered}
    copies = Counter(delivery.text for delivery in standin.deliveries)
    acknowledged = [message for message in offered if message.statuses & _ACKNOWLEDGED]

    def is_excused(message):
        ids = {id for status, id in message.answers if status in _ACKNOWLEDGED}
        return upstream == "imessage" and ids <= unknown.keys()

    def beyond(kind, most, window, *, per_person=True):
        arrivals = defaultdict(list)
        for delivery in standin.deliveries:
            if (message := mine[delivery.text]).kind == kind:
                arrivals[message.person if per_person else None].append((delivery.at, message))
        return [
            message
            for series in arrivals.values()
            for (earlier, _), (at, message) in zip(series, series[most:], strict=False)
            if at - earlier < window
        ]

    most = Counter(message.text for message in offered if not message.statuses <= _NOT_SENT)
    fewest = Counter(message.text for message in acknowledged if not is_excused(message))
    too_soon = beyond("spaced", 1, SPACING - _QUOTA_PRECISION)
    if upstream == "imessage":
        too_soon += beyond("paced", LINE_RATE, 1, per_person=False)
    return Tally(
        offered=len(offered),
        acknowledged=len(acknowledged),
        delivered=sum(min(count, most[text] or 1) for text, count in copies.items()),
        unknown=unknown,
        verified=verified,
        duplicated=[mine[text] for text, count in copies.items() if count > (most[text] or 1)],
        lost=[mine[text] for text, count in fewest.items() if copies[text] < count],
        disowned=[mine[text] for text in copies if not most[text]],
        over_cap=[
            each for cap in (CAP, LOWER_CAP) for each in beyond("capped", cap, 24 * 3600) if each.cap == cap
        ],
        too_soon=too_soon,
        lag_ms=round(max(lags) * 1000),
    )
