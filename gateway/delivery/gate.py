"""What every gateway must know of an upstream before it sends: pauses, and the provider's own back-offs."""

from msgspec import Struct, msgpack
from msgspec.structs import replace

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.store.base import Transaction

_HOLDS_KEPT = 500


class Gate(Struct, frozen=True, omit_defaults=True):
    paused: bool = False
    holds: dict[str, int] = {}  # a provider's bucket, or one of our ledgers -> when it may be used again
    line: str = ""  # the first that the provider chose; presumed for sends that name none and have no pool


_OPEN = Gate()
_decode = msgpack.Decoder(Gate).decode


def load(tx: Transaction, upstream: str) -> Gate:
    stored = tx.get(keys.gate(upstream))
    return _decode(stored) if stored else _OPEN


def save(tx: Transaction, upstream: str, gate: Gate) -> None:
    lasts = NEVER if gate.paused else tx.now + 400 * DAY if gate.line else max(gate.holds.values(), default=0)
    if lasts > tx.now:
        tx.put(keys.gate(upstream), msgpack.encode(gate), lasts)
    else:
        tx.delete(keys.gate(upstream))


def hold(tx: Transaction, upstream: str, bucket: str, until: int) -> None:
    gate = load(tx, upstream)
    if gate.holds.get(bucket, 0) < until:
        current = [(name, end) for name, end in gate.holds.items() if end > tx.now][-_HOLDS_KEPT:]
        save(tx, upstream, replace(gate, holds=dict([*current, (bucket, until)])))
