"""What a provider last said of its lines. `sync/lines.py` writes it, and every gateway's admissions read it."""

from functools import lru_cache

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import MINUTE
from gateway.config.model import Policy
from gateway.providers.lines import Health, LineUsage
from gateway.store.base import Transaction

FRESH_FOR = 5 * MINUTE
CLOSED = frozenset({"paused", "degraded", "offline", "blocked"})  # to new contacts


class View(Struct, frozen=True, omit_defaults=True):
    """Each of the two reports counts for nothing once it is stale."""

    health: dict[str, Health] = {}
    health_read: int = 0
    usage: dict[str, LineUsage] = {}
    limits: dict[str, int] = {}  # from `usage`, by the ledger that each is for
    usage_read: int = 0

    def usage_of(self, line: str, now: int) -> LineUsage | None:
        return self.usage.get(line) if now < self.usage_read + FRESH_FOR else None

    def state(self, line: str, now: int) -> str:
        health = self.health.get(line, "unknown") if now < self.health_read + FRESH_FOR else "unknown"
        usage = self.usage_of(line, now)
        return "paused" if usage and usage.is_paused and health not in CLOSED else health

    def maximum(self, policy: Policy, ledger: str, written: int, now: int) -> int:
        """The provider's limit replaces the plan's, and can only lower one that the user chose."""
        limit = self.limits.get(ledger) if now < self.usage_read + FRESH_FOR else None
        return written if not limit else min(limit, written) if policy.has_own_max else limit

    @property
    def lines(self) -> list[str]:
        return sorted({*self.health, *self.usage})

    @property
    def stale_at(self) -> int:
        return max(self.health_read, self.usage_read) + FRESH_FOR


_NO_NEWS = View()
_decode = lru_cache(64)(msgpack.Decoder(View).decode)


def load(tx: Transaction, upstream: str) -> View:
    stored = tx.get(keys.lines(upstream))
    return _decode(stored) if stored else _NO_NEWS


def save(tx: Transaction, upstream: str, view: View) -> None:
    if view.stale_at > tx.now:
        tx.put(keys.lines(upstream), msgpack.encode(view), view.stale_at)


def prompt(tx: Transaction, upstream: str) -> None:
    """Something has changed, so whichever gateway looks next is to ask."""
    tx.put(keys.lines_prompt(upstream), b"ask", tx.now + FRESH_FOR)


def policy_name(upstream: str) -> str:
    """What stands where a policy's name would, when a line is closed."""
    return f"{upstream}/line-state"


def queue_key(upstream: str, line: str) -> str:
    return keys.ledger(policy_name(upstream), "", line)
