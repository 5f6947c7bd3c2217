"""Walking the provider's history, to correct estimates and to charge for what the gateway did not send.

- One gateway of a fleet walks at a time, under a lease. A page and its cursor are stored in one transaction.
- The history is in order of sending time, so a message scheduled ahead comes last, and others will yet be
  put before it. The cursor therefore only passes a page that lies wholly in the past.
- A message that is still being delivered when the cursor passes it is asked after by its id.
- The view limit allows about 45 messages a second. A busier app leaves the walk behind. Its estimates then
  stand, and the kinds of message that the gateway cannot have sent are walked apart, to be charged in time.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import structlog
from msgspec import Struct

from gateway import keys
from gateway.clock import DAY, MINUTE, NEVER, SECOND
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal
from gateway.message.ids import created_at
from gateway.message.record import SENDING
from gateway.providers.reports import Reports
from gateway.store.base import Store, Transaction
from gateway.sync.audiences import Audiences
from gateway.sync.questions import Read, Unanswered, ask, reports_of
from gateway.sync.recount import Recount, volume_rules
from gateway.upstreams import Upstream, Upstreams

LEASE = 15 * SECOND
IDLE_PAUSE = 3 * SECOND  # which leaves most of the view limit unused
BUSY_PAUSE = 1100  # just over the view limit's window and its margin

_LISTED_WITHIN = 5 * SECOND  # of a message's sending time, by our clock
_FAR_BEHIND = 2 * _LISTED_WITHIN
_SETTLING = 250  # for sends in flight to learn their ids
_CURSOR_KEPT = 30 * DAY
_QUIET_FOR = MINUTE  # between warnings, and before the first

log = structlog.get_logger()


class _Walk(Struct):
    """Where one upstream's reconciliation stands, beyond what is stored. Losing it costs nothing."""

    due: int = 0
    turn: int = 0
    lag: int = 0  # the age of the last page read, if more follows it
    last_unfinished: str = ""
    failing_since: int = 0
    warned_at: int = 0


class Reconciler:
    def __init__(
        self,
        store: Store,
        journal: Journal,
        catalog: Catalog,
        upstreams: Upstreams,
        audiences: Audiences,
        read: Read,
        name: str,
        on_recounted: Callable[[], None],
    ) -> None:
        self._on_recounted = on_recounted
        self._store = store
        self._clock = store.clock
        self._journal = journal
        self._catalog = catalog
        self._upstreams = upstreams
        self._name = name.encode()  # this gateway's
        self._read = read
        self._audiences = audiences
        self._walks: defaultdict[str, _Walk] = defaultdict(_Walk)

    async def turn(self) -> int:
        """One question for each upstream that is due one. Returns how long to pause."""
        clock, steps, walks = self._clock, [], []
        for upstream in self._upstreams.values():
            if (reports := reports_of(upstream)) and volume_rules(upstream):
                walks.append(walk := self._walks[upstream.name])
                if walk.due <= clock.now():
                    steps.append(self._step(upstream, reports, walk))
        await asyncio.gather(*steps)
        return max(1, min((walk.due - clock.now() for walk in walks), default=IDLE_PAUSE))

    def resign(self, tx: Transaction) -> None:
        for upstream in self._walks:
            if tx.get(keys.reconciler(upstream)) == self._name:
                tx.delete(keys.reconciler(upstream))

    async def _step(self, upstream: Upstream, reports: Reports, walk: _Walk) -> None:
        walk.due = self._clock.now() + IDLE_PAUSE
        if not await self._store.transact(partial(self._hold_lease, upstream.name)):
            return
        unfinished = await self._next_unfinished(upstream.name, walk)
        side_walks = reports.foreign_kinds if walk.lag > _FAR_BEHIND else ()
        # Two turns in three are the main walk's. None stands for a look at an unfinished message.
        asides = [*side_walks, *([None] if unfinished else [])]
        rota = [turn for aside in asides for turn in ("", "", aside)] or [""]
        try:
            if (kind := rota[walk.turn % len(rota)]) is None:
                await self._follow_up(upstream, reports, unfinished)
                walk.last_unfinished = unfinished
            else:
                await self._read_page(upstream, reports, walk, kind)
        except Unanswered as error:
            walk.failing_since = walk.failing_since or self._clock.now()
            if error.status or self._clock.now() - walk.failing_since > _QUIET_FOR:
                self._warn(
                    upstream, walk, "messages sent from the dashboard are not being counted", str(error)
                )
            if not error.status:  # clients had the view limit: take the next gap
                walk.due = self._clock.now() + BUSY_PAUSE // 2
                return
        else:
            walk.failing_since = 0
            if walk.lag or unfinished:
                walk.due = self._clock.now() + BUSY_PAUSE
        walk.turn += 1

    def _hold_lease(self, upstream: str, tx: Transaction) -> bool:
        key = keys.reconciler(upstream)
        if self._store.shared and tx.get(key) not in (None, self._name):
            return False
        tx.put(key, self._name, tx.now + LEASE)
        return True

    async def _next_unfinished(self, upstream: str, walk: _Walk) -> str:
        members = partial(self._store.members, keys.unfinished(upstream), limit=1)
        found = await members(after=walk.last_unfinished) or await members()
        return found[0] if found else ""

    async def _follow_up(self, upstream: Upstream, reports: Reports, provider_id: str) -> None:
        store = self._store
        try:
            report = await ask(self._read, upstream, reports.ask_message(provider_id), reports.message)
        except Unanswered as error:
            if error.status != 404:
                raise
            await store.transact(lambda tx: tx.remove(keys.unfinished(upstream.name), provider_id))
        else:
            recount, since = self._recount(upstream, reports), await self._sending_since(upstream)
            await store.transact(lambda tx: recount.apply(tx, report, since))

    async def _read_page(self, upstream: Upstream, reports: Reports, walk: _Walk, kind: str) -> None:
        key = keys.history_cursor(upstream.name, reports.account, kind)
        asked_at = self._clock.now()
        horizon = asked_at - _longest_window(upstream)
        stored = await self._store.get(key)
        cursor = stored.decode() if stored else reports.cursor_at(horizon)
        try:
            page = await ask(self._read, upstream, reports.ask_history(cursor, kind), reports.history)
        except Unanswered as error:
            if error.status == 400:  # the provider no longer knows the cursor
                await self._store.transact(lambda tx: tx.delete(key))
            raise
        if (since := await self._sending_since(upstream)) < NEVER and page.reports:
            await asyncio.sleep(_SETTLING / SECOND)

        last = max((report.send_at for report in page.reports), default=asked_at)
        if page.is_full and last < horizon:
            cursor = reports.cursor_at(horizon)
            self._warn(upstream, walk, "reconciliation skipped ahead", "what it had left no longer counts")
        elif last <= asked_at - _LISTED_WITHIN:
            cursor = page.next or reports.cursor_at(last - 1)
        recount = self._recount(upstream, reports)

        def record(tx: Transaction) -> None:
            if self._hold_lease(upstream.name, tx):
                for report in page.reports:
                    recount.apply(tx, report, since)
                tx.put(key, cursor.encode(), tx.now + _CURSOR_KEPT)

        await self._store.transact(record)
        if not kind:
            walk.lag = max(0, asked_at - last) if page.is_full else 0
        self._on_recounted()

    def _recount(self, upstream: Upstream, reports: Reports) -> Recount:
        subscribers = self._audiences.subscribers(upstream.name) if upstream.name in self._upstreams else None
        recount = Recount(self._journal, upstream, reports.account, subscribers)
        # So that the operator sees the account's usage before any send of the gateway's own.
        for rule in volume_rules(upstream):
            self._catalog.note_count(rule.policy.name, rule.count(recount.fields), DAY)
        return recount

    async def _sending_since(self, upstream: Upstream) -> int:
        oldest = await self._store.members(keys.log(upstream.name, SENDING), limit=1)
        return created_at(oldest[0]) if oldest else NEVER

    def _warn(self, upstream: Upstream, walk: _Walk, event: str, reason: str) -> None:
        if (now := self._clock.now()) - walk.warned_at >= _QUIET_FOR:
            walk.warned_at = now
            log.warning(event, upstream=upstream.name, reason=reason)


def _longest_window(upstream: Upstream) -> int:
    windows = (rule.limits[0].window for rule in volume_rules(upstream))
    return max(window if isinstance(window, int) else DAY for window in windows)
