"""Which node of a cluster holds a namespace. All its keys share one hash tag, and so one slot."""

from binascii import crc_hqx
from typing import Any

Address = tuple[str, int]

_SLOTS = 16384


def slot_of(namespace: str) -> int:
    return crc_hqx(namespace.encode(), 0) % _SLOTS


def shard_of(slot: int, ranges: list[list[Any]], asked_host: str) -> list[Address]:
    """The slot's primary and then its replicas, from an answer to CLUSTER SLOTS. None if nobody serves it."""
    for first, last, *nodes in ranges:
        if first <= slot <= last:
            # A node that gives no host is reached where the one that was asked is.
            return [(host.decode() if host else asked_host, port) for host, port, *_ in nodes]
    return []
