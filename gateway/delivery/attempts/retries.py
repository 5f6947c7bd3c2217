"""Whether there is another attempt, and when. Pure."""

import random

from gateway.clock import MINUTE, SECOND
from gateway.config.model import Backoff, Retry
from gateway.delivery.job import Job
from gateway.message.machine import BackOff, GiveUp
from gateway.message.record import Message
from gateway.providers.base import Outcome, Reply, retry_after
from gateway.wire import Response

_JITTER = 0.25
_QUOTA_PROBE = MINUTE  # how long to hold back after a quota's refusal that names no time


def may_repeat(retry: Retry, message: Message, at: int) -> bool:
    """Whether a message that may have been sent can be attempted again."""
    return at < message.dedupes_until or retry.unknown == "resend"


def after_failure(
    job: Job, message: Message, reply: Reply, response: Response, now: int, rng: random.Random
) -> int | BackOff | GiveUp:
    """When to try again while the caller waits; or else how the message is settled."""
    retry = job.upstream.config.retry
    # A caller is told of a spent quota at once. The outbox has nobody to tell, and time to wait.
    is_passing = reply.retriable or (reply.limited and job.origin == "outbox")
    if not is_passing or message.round_attempts >= retry.attempts or job.origin == "gateway":
        return GiveUp(message.policy, message.reason)

    at = now + max(
        provider_pause(retry, reply, response, now), _backoff(retry.backoff, message.round_attempts, rng)
    )
    deadline = max(message.deadline, message.round_began + retry.give_up_after)
    if _could_duplicate(job, message, reply, at):
        return GiveUp(message.policy, message.reason)
    if at > job.expires_at:
        reason = f"{message.reason}, and it would expire before another attempt"
        return GiveUp(message.policy, reason, has_expired=True)
    if job.origin == "caller" and at <= job.arrived + retry.hold:
        return at
    if job.can_defer and at <= deadline:
        return BackOff(message.reason, at, min(deadline, job.expires_at))
    return GiveUp(message.policy, message.reason)


def provider_pause(retry: Retry, reply: Reply, response: Response, now: int) -> int:
    """How long the provider is left alone at its own wish."""
    if "Retry-After" in response.headers or reply.retry_after or not reply.limited:
        return retry_after(response, now, reply.retry_after)
    return min(retry.backoff.first, 2 * SECOND) if reply.retriable else _QUOTA_PROBE


def _could_duplicate(job: Job, message: Message, reply: Reply, at: int) -> bool:
    is_unknown = reply.outcome is Outcome.UNKNOWN
    if is_unknown and not job.can_defer and not job.call.dedupes_for:
        return True  # `unknown: resend` is about messages
    # Without a provider's key, an earlier doubt was accepted by whoever asked for this round.
    is_risky = is_unknown or (message.in_doubt and message.dedupes_until > message.round_began)
    return is_risky and not may_repeat(job.upstream.config.retry, message, at)


def _backoff(settings: Backoff, attempts: int, rng: random.Random) -> int:
    """Jitter only lengthens it."""
    if settings.fixed:
        return settings.first
    doubled = settings.first << min(attempts - 1, 32)
    return min(settings.max, round(doubled * (1 + _JITTER * rng.random())))
