"""What a running gateway does between requests."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256

import msgspec
import structlog

from gateway import keys
from gateway.clock import DAY, NEVER, SECOND
from gateway.config.model import Calendar, Config
from gateway.delivery import pauses
from gateway.delivery.outbox.takeover import Owners
from gateway.delivery.outbox.worker import Outbox
from gateway.journal.catalog import Catalog
from gateway.journal.messages import Journal, pages
from gateway.message.record import DEFERRED
from gateway.observer import Observer
from gateway.policy.rulebook import Rule
from gateway.store.base import ALIVE, Store, StoreFull, StoreUnavailable, Transaction
from gateway.store.vault import SECRET_VARIABLE, Undecryptable, Vault
from gateway.timekeeping import Timekeeper
from gateway.upstreams import Upstreams

# A gateway that has been silent for this long is taken for dead, and its messages are taken over.
HEARTBEAT_LASTS = 10 * SECOND

_BETWEEN_ORPHAN_CHECKS = 3 * SECOND
_TIME_TO_REPORT_BACK = 3 * SECOND
_LONGEST_PERIOD = {"hour": DAY // 24, "day": DAY + DAY // 24, "week": 8 * DAY, "month": 32 * DAY}

log = structlog.get_logger()


@dataclass(slots=True)
class Upkeep:
    store: Store
    spare: Store
    vault: Vault
    journal: Journal
    catalog: Catalog
    upstreams: Upstreams
    owners: Owners
    outbox: Outbox
    observer: Observer
    timekeeper: Timekeeper | None  # None if the clock is somebody else's to set
    store_is_up: bool = True
    followed: Config | None = None  # the policies that what is stored has been brought into line with
    woken: asyncio.Event = field(default_factory=asyncio.Event)
    _why_not_joined: str = ""
    _take_over_from: float = 0  # by the event loop's clock

    async def start(self) -> None:
        if self.store.is_joined:
            await self._report_in()
        else:
            self.store_is_up = False
            log.error("starting without the store, so this gateway counts alone until it has joined it")

    async def _join(self) -> None:
        """Until the gateway has the fleet's key and time, nothing else may use the store."""
        with self.store.joining():
            if not await self.vault.unlock(self.store):
                raise Undecryptable(
                    f"it is encrypted under another key than this gateway's {SECRET_VARIABLE}"
                )
            self._tag_afresh()
            await self._report_in()
        for warning in await self.store.warnings():
            log.warning(warning)

    def _tag_afresh(self) -> None:
        """Upstreams hold tags, such as those of clients' tokens, which a new root changes."""
        self.upstreams.configure(self.upstreams.config)

    async def _report_in(self) -> None:
        if self.timekeeper:
            await self.timekeeper.start()
        await self.store.check_room()
        with suppress(StoreFull):  # only a gateway that runs can shed
            await self.beat()
            await self.extend_pauses(self.upstreams.config)
        self._take_over_from = 0

    async def extend_pauses(self, config: Config) -> None:
        """A client or campaign that is paused is so on a new upstream too."""
        await self.store.transact(partial(pauses.copy_to, list(config.upstreams)))

    async def beat(self) -> None:
        def announce(tx: Transaction) -> tuple[bool, bytes | None]:
            had_lapsed = tx.get(key := keys.heartbeat(self.owners.name)) is None
            tx.put(key, ALIVE, tx.now + HEARTBEAT_LASTS)
            return had_lapsed, self.vault.offer_keyring(tx)

        had_lapsed, keyring = await self.store.transact(announce)
        if had_lapsed:  # and so may those of other living gateways, as when Redis's clock steps forward
            self._hold_takeovers(_TIME_TO_REPORT_BACK)
        if keyring is None or self.vault.follow(keyring):
            self._tag_afresh()
            log.error(
                "the store has lost its data: counts, keys, opt-outs, pauses and the outbox start again"
            )

    async def heartbeat_turn(self) -> int:
        """A loop of its own, so that no slow chore can make a living gateway look dead."""
        try:
            if not self.store.is_joined:
                await self._join()
            if self.timekeeper:
                await self.timekeeper.follow()
            await self.beat()
        except StoreUnavailable as error:
            if self.store_is_up:
                log.error("the store is unavailable", reason=str(error))
            elif not self.store.is_joined and str(error) != self._why_not_joined:
                log.error("cannot join the store", reason=str(error))
                self._why_not_joined = str(error)
            self.store_is_up = False
        else:
            if not self.store_is_up:
                log.info("the store is available again")
                # An outage silences every heartbeat, and holds up the record of what was sent meanwhile.
                self._hold_takeovers(_TIME_TO_REPORT_BACK)
            self.store_is_up = True
            self.outbox.wake()  # for what other gateways have deferred
        return SECOND

    async def housekeeping_turn(self) -> int:
        self.woken.clear()
        await self.spare.sweep()
        await self._take_over_orphans()
        await self.follow_policies()
        await self.catalog.flush()
        await self.store.sweep()
        return SECOND

    async def _take_over_orphans(self) -> None:
        if self._may_take_over():
            await self.beat()  # which shows whether a missing heartbeat means anything
        if self._may_take_over():
            self._hold_takeovers(_BETWEEN_ORPHAN_CHECKS)
            async for message in self.owners.take_over_orphans(await self.catalog.upstreams(self.upstreams)):
                self.observer.settled(message)

    def _may_take_over(self) -> bool:
        return self.store_is_up and asyncio.get_running_loop().time() >= self._take_over_from

    def _hold_takeovers(self, span: int) -> None:
        self._take_over_from = asyncio.get_running_loop().time() + span / SECOND

    async def follow_policies(self) -> None:
        """Bring what is stored into line with policies that have changed, by a reload or across a restart."""
        if (config := self.upstreams.config) is self.followed:
            return
        await self.extend_pauses(config)
        await self._prolong_ledgers()
        digest = _digest(config)
        if await self.store.get(keys.POLICY_DIGEST) != digest:
            await self._judge_outbox_again()
            await self.store.transact(lambda tx: tx.put(keys.POLICY_DIGEST, digest, NEVER))
        self.followed = config

    async def _judge_outbox_again(self) -> None:
        for upstream in await self.catalog.upstreams(self.upstreams):
            async for ids in pages(self.store, keys.log(upstream, DEFERRED)):
                await self.store.transact(partial(self.journal.wake, ids=ids))

    async def _prolong_ledgers(self) -> None:
        store = self.store
        windows = {rule.policy.name: _longest_window(rule) for rule in self.upstreams.rules() if rule.limits}

        stored = await store.get(keys.POLICY_WINDOWS)
        for name, before in (msgspec.msgpack.decode(stored) if stored else {}).items():
            if windows.get(name, 0) > before:
                await store.prolong(keys.ledger_prefix(name), windows[name] - before)
        # Last, so that a crash repeats the work. Keeping an entry too long does not make it count for longer.
        await store.transact(lambda tx: tx.put(keys.POLICY_WINDOWS, msgspec.msgpack.encode(windows), NEVER))


def _longest_window(rule: Rule) -> int:
    window = rule.limits[-1].window
    return _LONGEST_PERIOD[window.every] if isinstance(window, Calendar) else window


def _digest(config: Config) -> bytes:
    """Of every setting that could change a deferred message's fate."""
    upstreams = [
        (u.name, u.provider, u.policies, u.pool, u.verified, u.subscribers, u.reserve)
        for u in config.upstreams.values()
    ]
    return sha256(
        msgspec.json.encode([config.policies, upstreams, config.classes], enc_hook=str, order="deterministic")
    ).digest()
