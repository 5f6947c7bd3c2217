"""Receipts whose message is not known: ours, before its answer is recorded, or somebody else's.

They cannot be told apart, so each upstream keeps the latest in a hash table of fixed size. It names no recipient.
"""

from hashlib import blake2b

from msgspec import Struct, msgpack

from gateway import keys
from gateway.clock import DAY
from gateway.message.machine import is_news
from gateway.providers.facts import Receipt, ReceiptReason, ReceiptState
from gateway.store.base import Transaction

SLOTS = 4096
IN_A_SLOT = 8

_LIFETIME = DAY  # from a slot's last change


class _Kept(Struct, array_like=True):
    state: ReceiptState
    reason: ReceiptReason | None
    code: str


def keep(tx: Transaction, upstream: str, receipt: Receipt) -> None:
    key, name, slot = _find(tx, upstream, receipt.provider_id)
    if name not in slot or is_news(receipt.state, slot[name].state):
        slot[name] = _Kept(receipt.state, receipt.reason, receipt.code)
        tx.put(key, msgpack.encode(dict(list(slot.items())[-IN_A_SLOT:])), tx.now + _LIFETIME)


def find(tx: Transaction, upstream: str, provider_id: str) -> Receipt | None:
    _, name, slot = _find(tx, upstream, provider_id)
    kept = slot.get(name)
    return Receipt(provider_id, kept.state, kept.reason, kept.code) if kept else None


def _find(tx: Transaction, upstream: str, provider_id: str) -> tuple[str, bytes, dict[bytes, _Kept]]:
    name = blake2b(provider_id.lower().encode(errors="replace"), digest_size=12).digest()
    stored = tx.get(key := keys.early_receipts(upstream, int.from_bytes(name) % SLOTS))
    return key, name, msgpack.decode(stored, type=dict[bytes, _Kept]) if stored else {}
