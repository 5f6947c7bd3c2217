"""Reading the delivery log, newest first.

Ids sort by time, so a page is a merge of the indexes that `journal` keeps, and its cursor is the last id that was
looked at. What no one index answers (a policy and a campaign, say) is filtered here, within a bound on each page.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial

from msgspec import Struct

from gateway import keys
from gateway.clock import NEVER, SECOND
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal
from gateway.journal.refusals import PERIODS, Refusals
from gateway.message.ids import id_start
from gateway.message.record import DEFERRED, REJECTED, SENDING, STATUSES, Message, Status
from gateway.privacy import is_concealed
from gateway.store.base import Store, Transaction
from gateway.upstreams import Upstreams

MOST_SCANNED = 500

_BATCH = 100  # decoded in one turn of the event loop
_TIME_TO_ADMIT = 2 * SECOND


class Filter(Struct, frozen=True):
    """An empty part lets everything through."""

    statuses: frozenset[Status] = frozenset()
    upstream: str = ""
    campaign: str = ""
    policy: str = ""
    tags: frozenset[str] | None = None  # of recipients, any of whom will do
    client: str = ""
    receipt: str = ""
    since: int = 0
    until: int = NEVER  # exclusive

    def passes(self, message: Message) -> bool:
        return (
            (not self.statuses or message.status in self.statuses)
            and self.upstream in ("", message.upstream)
            and self.campaign in ("", message.campaign)
            and self.policy in ("", message.policy, *message.shadowed)
            and message.created < self.until
            and self.since <= max(message.created, message.last_refused)
            and self.client in ("", message.caller)
            and self.receipt in ("", message.receipt)
            # A merged record names nobody, and is only come across if its marks matched.
            and (self.tags is None or message.last_refused > 0 or not self.tags.isdisjoint(message.tags))
        )


class Page(Struct):
    messages: list[Message]
    next_cursor: str  # empty at the log's end; a short page, even an empty one, need not be the last


@dataclass(frozen=True, slots=True)
class DeliveryLog:
    store: Store
    journal: Journal
    refusals: Refusals
    catalog: Catalog
    upstreams: Upstreams

    async def upstream_names(self) -> list[str]:
        return await self.catalog.upstreams(self.upstreams)

    async def page(self, wanted: Filter, *, cursor: str = "", limit: int) -> Page:
        await self.refusals.catch_up()
        may_be_merged = wanted.tags and REJECTED in (wanted.statuses or STATUSES)
        merged = await self.refusals.covering(wanted.tags or ()) if may_be_merged else set()
        before = min(filter(None, (cursor, id_start(wanted.until))))
        merge = _Merge(
            self.store, await self._indexes(wanted), merged, partial(self._first_id, wanted.since), before
        )
        found: list[Message] = []
        scanned = 0
        while scanned < MOST_SCANNED:
            # One more than is needed shows whether there is a next page.
            ids = await merge.take(_BATCH if scanned else min(_BATCH, limit + 1))
            if not ids:
                return Page(found, "")
            loaded = await self.store.transact(partial(self.journal.load_many, ids=ids))
            found += filter(wanted.passes, map(self.upstreams.shown, loaded))
            if len(found) > limit:
                return Page(found[:limit], found[limit - 1].id)
            scanned, cursor = scanned + len(ids), ids[-1]
        return Page(found, cursor)

    async def pages(self, wanted: Filter) -> AsyncIterator[list[Message]]:
        """The whole log. There is always a first page."""
        cursor = ""
        while True:
            current = await self.page(wanted, cursor=cursor, limit=2 * _BATCH - 1)
            yield current.messages
            if not (cursor := current.next_cursor):
                return

    async def find(self, known_id: str) -> Message | None:
        """By its own id, or by one that a caller was given for it."""
        await self.refusals.catch_up()
        upstreams = await self.catalog.upstreams(self.upstreams)

        def look(tx: Transaction) -> Message | None:
            if is_id(own := known_id.lower()) and (message := self.journal.load(tx, own)):
                return message
            return next(filter(None, (self.journal.find(tx, name, known_id) for name in upstreams)), None)

        found = await self.store.transact(look)
        return found and self.upstreams.shown(found)

    def _first_id(self, since: int, index: str) -> str:
        """An id is older than its record by its caller's wait, and than a merged record's last refusal by a period."""
        config = self.upstreams.config
        policies = config.all_policies()
        actions = [p.on_limit for p in policies] + [each.on_limit for p in policies for each in p.overrides]
        earlier = max((each.within for each in actions if each.kind == "wait"), default=0) + _TIME_TO_ADMIT
        if REJECTED in index.split(":"):
            earlier += config.outbox.retention // PERIODS
        return id_start(since - earlier) if since > earlier else ""

    async def _indexes(self, wanted: Filter) -> list[str]:
        """The narrowest that hold every match."""
        statuses = wanted.statuses or STATUSES
        upstreams = [wanted.upstream] if wanted.upstream else await self.catalog.upstreams(self.upstreams)
        personal: list[str] = []
        if wanted.tags is not None:
            if DEFERRED in statuses:
                personal += map(keys.deferred_to, wanted.tags)
            if statuses - {DEFERRED, SENDING}:
                personal += map(keys.messages_to, wanted.tags)
            statuses &= {SENDING}  # these few are in nobody's own index
        elif wanted.receipt:
            return [keys.log_of_receipt(name, wanted.receipt) for name in upstreams]
        elif any(wanted.client == client.name for client in self.upstreams.config.clients):
            personal += (
                keys.log_of_client(u, s, wanted.client) for u in upstreams for s in statuses - {SENDING}
            )
            statuses &= {SENDING}
        # A concealed campaign may be indexed under what it stands for, which a hash does not tell.
        campaign = "" if is_concealed(wanted.campaign) else wanted.campaign
        index, value = (keys.log_of_policy, wanted.policy) if wanted.policy else (keys.log, campaign)
        return personal + [index(name, status, value) for name in upstreams for status in statuses]


def is_id(text: str) -> bool:
    return len(text) == 36 and not text.strip("0123456789abcdef-")


class _Merge:
    """The ids of several indexes and some `others`, in descending order, each once."""

    def __init__(
        self, store: Store, indexes: list[str], others: set[str], after: Callable[[str], str], before: str
    ) -> None:
        self._store = store
        self._indexes = indexes
        self._after = {index: after(index) for index in indexes}
        self._others = others
        self._before = before

    async def take(self, count: int) -> list[str]:
        parts = await asyncio.gather(
            *(
                self._store.members(i, after=self._after[i], before=self._before, limit=count, reverse=True)
                for i in self._indexes
            )
        )
        self._indexes = [index for index, part in zip(self._indexes, parts, strict=True) if part]
        others = {each for each in self._others if each < self._before}
        ids = sorted(others.union(*parts), reverse=True)[:count]
        if ids:
            self._before = ids[-1]
        return ids
