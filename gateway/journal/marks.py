"""Whom merged refusals were for. Each recipient leaves a *mark*, the first bytes of its tag, on a page of its record.

Pages are only appended to, which is what a loop needs to be cheap. The price is that a search reads all of them, so
their number is bounded. It is bounded in the store, for all gateways together.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Set
from functools import partial

from gateway import keys
from gateway.store.base import Store, Transaction

MARK = 6  # bytes: with every page full, a search by ten tags finds a stranger's record once in 20 million
PAGE = 1350 * MARK  # within one of Valkey's 8 kB allocations
MOST_PAGES = 1024

_PAGES_AT_ONCE = 16
_EXPIRY = 8  # bytes at a page's start, so that an erasure can write it back for no longer
_split = re.compile(b".{%d}" % MARK, re.DOTALL).findall


def of(tag: str) -> bytes:
    return bytes.fromhex(tag[: 2 * MARK])


def append(tx: Transaction, message_id: str, source: str, page: int, marks: bytes, expires: int) -> int:
    """To this page of a record, and to as many more as it takes. Returns the last."""
    marks = (tx.get(keys.marks(message_id, page)) or b"")[_EXPIRY:] + marks
    for number, start in enumerate(range(0, len(marks), PAGE), page):
        tx.put(
            keys.marks(message_id, number), expires.to_bytes(_EXPIRY) + marks[start : start + PAGE], expires
        )
        tx.add(keys.MARKS, keys.marks_member(message_id, number, source), expires)
    return page + (len(marks) - 1) // PAGE


async def find(store: Store, tags: Iterable[str], *, erase: bool = False) -> set[str]:
    """The ids of the records that are for any of these."""
    wanted, pages, found = set(map(of, tags)), await _pages(store), set[str]()
    for start in range(0, len(pages), _PAGES_AT_ONCE):
        found |= await store.transact(partial(_search, pages[start : start + _PAGES_AT_ONCE], wanted, erase))
    return found


async def keep_within_bound(store: Store) -> None:
    """The source with the most pages gives up its oldest, so a loop pushes out only its own."""
    pages, by_source = await _pages(store), defaultdict[str, list[str]](list)
    if len(pages) <= MOST_PAGES:
        return
    for member in reversed(pages):
        by_source[keys.parse_marks_member(member)[2]].append(member)
    surplus = [max(by_source.values(), key=len).pop() for _ in pages[MOST_PAGES:]]
    await store.transact(partial(_drop, surplus))


async def _pages(store: Store) -> list[str]:
    """Oldest first. There are more than the bound between a write and `keep_within_bound`."""
    return await store.members(keys.MARKS, limit=8 * MOST_PAGES)


def _search(pages: list[str], wanted: Set[bytes], erase: bool, tx: Transaction) -> set[str]:
    ids = {keys.marks(each, number): each for each, number, _ in map(keys.parse_marks_member, pages)}
    found = set()
    for key, page in tx.get_many(ids).items():
        if not wanted.isdisjoint(marks := _split(page, _EXPIRY)):
            found.add(ids[key])
            if erase:
                others = b"".join(mark for mark in marks if mark not in wanted)
                tx.put(key, page[:_EXPIRY] + others, int.from_bytes(page[:_EXPIRY]))
    return found


def _drop(pages: list[str], tx: Transaction) -> None:
    for member in pages:
        message_id, number, _ = keys.parse_marks_member(member)
        tx.delete(keys.marks(message_id, number))
        tx.remove(keys.MARKS, member)
