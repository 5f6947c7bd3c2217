"""What the provider has made of each credential lately. Each gateway keeps its own, per upstream."""

from gateway.clock import NEVER
from gateway.config.model import Action, Breaker
from gateway.delivery.attempts.breaker import CircuitBreaker
from gateway.delivery.job import Job
from gateway.delivery.upstream_state import queue_key
from gateway.message.machine import GiveUp, Hold
from gateway.message.record import Message
from gateway.policy.blocks import Block

POLICY = "credential"
REASON = "the provider refuses its credential"

_MOST_REMEMBERED = 10_000
_REFUSALS_TO_HOLD = 2  # one may be about its message after all


class Credentials:
    def __init__(self) -> None:
        self.refused: dict[str, CircuitBreaker] = {}
        self._needs_none = False

    def attempting(self, job: Job, now: int) -> None:
        if breaker := self.refused.get(_name(job)):
            breaker.attempting(job.upstream.config.breaker, now)

    def accepted(self, job: Job) -> None:
        self._needs_none |= job.is_anonymous and job.can_defer
        if self.refused:
            self.refused.pop(_name(job), None)

    def was_refused(self, job: Job, now: int) -> None:
        if len(self.refused) >= _MOST_REMEMBERED:
            del self.refused[next(iter(self.refused))]
        settings = Breaker(_REFUSALS_TO_HOLD, job.upstream.config.breaker.cooldown)
        self.refused.setdefault(_name(job), CircuitBreaker()).record(settings, now, failed=True)

    def block(self, job: Job, now: int, *, may_refuse: bool) -> Block | None:
        """Between trials, the outbox holds its messages. A caller who keeps trying is kept from the limits."""
        breaker = self.refused.get(_name(job))
        if breaker is None or breaker.next_trial <= now:
            return None
        keeps_trying = breaker.failures >= job.upstream.config.breaker.failures
        if job.origin == "outbox" or (keeps_trying and not may_refuse and job.can_defer):
            key = queue_key(job.upstream.name, POLICY) + (job.credential if _is_brought(job) else "")
            return Block(
                policy_of(job), Action("defer"), breaker.next_trial, f"{key}|{job.fields['account']}", REASON
            )
        return _refusal(job, REASON) if keeps_trying else None

    def doubt(self, job: Job) -> Block | None:
        """Why the gateway should not answer for the provider, which would refuse this caller."""
        if job.is_anonymous and job.upstream.adapter.needs_credential and not self._needs_none:
            return _refusal(job, "the request has no credential")
        breaker = self.refused.get(_name(job)) if _is_brought(job) else None
        return _refusal(job, REASON) if breaker else None


def hold(job: Job, message: Message, now: int) -> Hold | GiveUp:
    """For a message from the outbox. It is due after the next trial, so that another message makes that one."""
    if now >= message.deadline:
        return GiveUp(policy_of(job), f"its time in the outbox ran out, and still {REASON}", has_expired=True)
    until = min(now + job.upstream.config.breaker.cooldown * 5 // 4, message.deadline)
    return Hold(f"{message.reason}: {REASON}", until, message.deadline, policy_of(job))


def policy_of(job: Job) -> str:
    return f"{job.upstream.name}/{POLICY}"


def _is_brought(job: Job) -> bool:
    return not job.upstream.config.credentials or job.origin == "gateway"


def _name(job: Job) -> str:
    """A key may be good for one account or operation, and not for another."""
    return f"{job.credential * _is_brought(job)} {job.call.operation} {job.call.account[:200]}"


def _refusal(job: Job, reason: str) -> Block:
    return Block(policy_of(job), Action("reject"), NEVER, "", reason, 401 if _is_brought(job) else 503)
