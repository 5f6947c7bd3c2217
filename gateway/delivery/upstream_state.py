"""What every gateway must know of an upstream before it sends: pauses, and the provider's own back-offs."""

from msgspec import Struct, field, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.delivery.job import Job
from gateway.store.base import Transaction
from gateway.store.vault import Vault

_BACKOFFS_KEPT = 500


class UpstreamState(Struct, frozen=True, omit_defaults=True):
    paused: bool = False
    paused_parts: frozenset[str] = frozenset()  # clients and campaigns; see `pauses.py`
    # A provider's bucket, or one of our ledgers -> when it may be used again.
    backoffs: dict[str, int] = field(default={}, name="holds")
    line: str = ""  # the first that the provider chose; presumed for sends that name none and have no pool


_OPEN = UpstreamState()
_decode = msgpack.Decoder(UpstreamState).decode


def load(tx: Transaction, upstream: str) -> UpstreamState:
    stored = tx.get(keys.upstream_state(upstream))
    return _decode(stored) if stored else _OPEN


def save(tx: Transaction, upstream: str, state: UpstreamState) -> None:
    backing_off = max(state.backoffs.values(), default=0)
    lasts = NEVER if state.paused or state.paused_parts else tx.now + 400 * DAY if state.line else backing_off
    if lasts > tx.now:
        tx.put(keys.upstream_state(upstream), msgpack.encode(state), lasts)
    else:
        tx.delete(keys.upstream_state(upstream))


def back_off(upstream: str, key: str, until: int, tx: Transaction) -> None:
    state = load(tx, upstream)
    if state.backoffs.get(key, 0) < until:
        current = [(name, end) for name, end in state.backoffs.items() if end > tx.now][-_BACKOFFS_KEPT:]
        save(tx, upstream, replace(state, backoffs=dict([*current, (key, until)])))


def queue_key(upstream: str, awaited: str) -> str:
    """What those queue under who wait for something of the upstream's own, such as a connection."""
    return keys.ledger(f"{upstream}/{awaited}", "", "")


def own_queue_key(job: Job, awaited: str) -> str:
    """For what each client has of its own, and apart for each operation."""
    return f"{queue_key(job.upstream.name, awaited)}{job.client}/{job.call.operation}"


def whose(job: Job) -> str:
    """What follows a back-off's key. It holds for an account, or else for the credential that earned it."""
    return "" if job.upstream.config.credentials else f"|{(job.call.account and job.scope) or job.credential}"


def bucket_key(vault: Vault, upstream: str, bucket: str) -> str:
    """A bucket may be named after a user."""
    return queue_key(upstream, "provider-backoff") + vault.tag(bucket)
