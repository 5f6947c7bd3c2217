"""Who has used each limit: by client, campaign and class.

A limit's window is cut into slices of time. A slice keeps the largest users and the sum of the rest, so the space is
bounded however many there are. These figures only explain a ledger, which alone decides: see `rows`.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from msgspec import Struct, msgpack

from gateway import keys
from gateway.admin.write_behind import WriteBehind
from gateway.clock import DAY, NEVER, SECOND
from gateway.delivery.ports import RequestObserver
from gateway.journal import recharges
from gateway.journal.recharges import Use
from gateway.ledger import Charge
from gateway.message.record import Message, caller_name
from gateway.policy.checks import Check
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, StoreFull, StoreUnavailable, Transaction

BY = ("client", "campaign", "class")
OTHER = "other"
MOST_KEPT = 200  # users in a slice, by each of the three

_SLICES = 60  # in a window
_STREAK_TRACED_FOR = 7 * DAY
_NOTES_AT_ONCE = 200

_Counted = tuple[str, int, bool, str, str, str, str]  # a `Use`, with the client's name and its credential


class Users(Struct, array_like=True):
    """Of one slice, by one of `BY`. A user is a count's name and their own."""

    used: dict[tuple[str, str], int] = {}
    head_starts: dict[tuple[str, str], int] = {}
    floor: int = 0  # the highest standing with which anybody was dropped
    dropped: int = 0  # what they had used

    def add(self, user: tuple[str, str], amount: int) -> None:
        """A newcomer may have been dropped before, so starts from `floor`. Thus a heavy user always gets in."""
        if user not in self.used and self.floor:
            self.head_starts[user] = self.floor
        self.used[user] = self.used.get(user, 0) + amount

    def drop_smallest(self) -> None:
        if len(self.used) > MOST_KEPT:
            standings = sorted((n + self.head_starts.get(user, 0), n, user) for user, n in self.used.items())
            for standing, _, user in standings[:-MOST_KEPT]:
                self.floor = max(self.floor, standing)
                self.dropped += self.used.pop(user)
                self.head_starts.pop(user, None)


_decode = msgpack.Decoder(tuple[Users, Users, Users]).decode


class Attribution(RequestObserver):
    def __init__(self, store: Store, rules: Callable[[], list[Rule]]) -> None:
        self._store = store
        self._rules = rules
        self._behind = WriteBehind[_Counted](store, self._add_counted)

    def charged(self, checks: Sequence[Check], message: Message | None = None) -> None:
        if message is None:
            return
        counts, fields, is_scheduled = self._behind.counts, message.fields, message.send_at > 0
        who = message.client, message.credential, fields.get("campaign", ""), fields.get("class", "")
        for check in checks:
            charge = check.charge
            if check.unit != "contacts":
                amount = charge.cost * len(charge.keys) if check.by else charge.cost
            else:  # whoever brought a contact in; a retry has been refunded for all of its own
                amount = len(check.targets) if message.attempts else check.asked.cost
            counts[check.prefix, charge.stamp // SECOND, is_scheduled, *who] += amount

    async def turn(self) -> int:
        await self._behind.flush()
        return 0 if await self._take_notes() == _NOTES_AT_ONCE else SECOND

    async def catch_up(self) -> None:
        await self._behind.catch_up()
        with suppress(StoreUnavailable):
            await self._take_notes()

    async def slices(self, rule: Rule, by: str, counts: Collection[str] | None) -> list[Counter[str]]:
        """What each name used of these counts, or of all. The slices that are surest to count come first."""
        await self.catch_up()
        now, index = self._store.clock.now(), keys.usage_slices(rule.policy.name, rule.limits[0].unit)
        window = traced_window(rule, now, now)
        width, start = _width(window), window_start(window)
        # A calendar window holds all that is scheduled within it.
        end = window.stamp if window.period_start is None else window.expires - 1
        members = await self._store.members(
            index,
            after=keys.slice_member(start - width, True),
            before=keys.slice_member(end + 1, False),
            limit=4 * _SLICES,
            reverse=True,
        )
        if window.period_start is None:
            members.sort(key=keys.slice_member(_slice_start(window, end), True).__eq__)
        found = await self._store.transact(
            lambda tx: tx.get_many([keys.usage_slice(index, member) for member in members])
        )
        stored = (found.get(keys.usage_slice(index, member)) for member in members)
        return [_by_name(_decode(each)[BY.index(by)], counts) for each in stored if each]

    async def _take_notes(self) -> int:
        if names := await self._store.members(keys.RECHARGES, limit=_NOTES_AT_ONCE):
            await self._store.transact(partial(self._add_notes, names))
        return len(names)

    def _add_notes(self, names: list[str], tx: Transaction) -> None:
        if tx.is_store_full:
            raise StoreFull("the store's reserve is not for statistics")
        self._add(tx, recharges.take(tx, names))

    def _add_counted(self, tx: Transaction, counts: Mapping[_Counted, int]) -> None:
        uses = (
            (Use(prefix, second, is_scheduled, caller_name(client, credential), campaign, class_), amount)
            for (prefix, second, is_scheduled, client, credential, campaign, class_), amount in counts.items()
        )
        self._add(tx, uses)

    def _add(self, tx: Transaction, uses: Iterable[tuple[Use, int]]) -> None:
        rules = {rule.policy.name: rule for rule in self._rules() if rule.limits}
        by_moment: defaultdict[tuple[str, str, int, bool], list[tuple[str, Use, int]]] = defaultdict(list)
        for use, amount in uses:
            policy, unit, count = keys.ledger_parts(use.prefix)
            by_moment[policy, unit, use.second * SECOND, use.is_scheduled].append((count, use, amount))

        changed: dict[tuple[str, str], tuple[tuple[Users, Users, Users], int]] = {}
        for (policy, unit, at, is_scheduled), changes in by_moment.items():
            if (rule := rules.get(policy)) is None or rule.limits[0].unit != unit:
                continue
            window = traced_window(rule, tx.now, at)
            start = _slice_start(window, at)
            expires = (
                start + _width(window) + window.window if window.period_start is None else window.expires
            )
            if expires <= tx.now or at < (window.period_start or 0):
                continue
            place = keys.usage_slices(policy, unit), keys.slice_member(start, is_scheduled)
            if place not in changed:
                stored = tx.get(keys.usage_slice(*place))
                changed[place] = _decode(stored) if stored else (Users(), Users(), Users()), expires
            for count, use, amount in changes:
                for users, name in zip(
                    changed[place][0], (use.client, use.campaign, use.class_), strict=True
                ):
                    users.add(("" if has_many_counts(rule) else count, name), amount)

        for (index, member), (content, expires) in changed.items():
            for users in content:
                users.drop_smallest()
            tx.put(keys.usage_slice(index, member), msgpack.encode(content), expires)
            tx.add(index, member, expires)


def has_many_counts(rule: Rule) -> bool:
    """One for each person or text. They cannot be listed, so their use is only known all together."""
    return bool(rule.by or rule.per_content)


def traced_window(rule: Rule, now: int, at: int) -> Charge:
    """The limit's own, at the grain of a large maximum. A streak has none, so its latest days stand in."""
    window = rule.limits[0].charge([], 0, NEVER, now, at)
    return Charge([], 0, 0, at, _STREAK_TRACED_FOR, 1, 0) if rule.counts_streak else window


def window_start(window: Charge) -> int:
    return window.at - window.window + 1 if window.period_start is None else window.period_start


def rows(slices: Iterable[Counter[str]], total: int | None) -> Counter[str]:
    """They add up to `total`, which is the ledger's own figure.

    Slices are taken until it is reached, and the last in proportion, since part of it has left the window. What is
    still missing then was counted from outside, or is not yet written, and is `OTHER`.
    """
    found: Counter[str] = Counter()
    for used in slices:
        found.update(used if total is None else _at_most(used, total - found.total()))
    found[OTHER] += 0 if total is None else total - found.total()
    return +found


def _at_most(used: Counter[str], room: int) -> Counter[str]:
    if (whole := used.total()) <= room:
        return used
    shares = Counter({name: amount * room // whole for name, amount in used.items()})
    by_remainder = sorted(used, key=lambda name: -(used[name] * room % whole))
    return shares + Counter(by_remainder[: room - shares.total()])


def _by_name(users: Users, counts: Collection[str] | None) -> Counter[str]:
    """What was dropped is of no one count, so it is left for `rows` to find missing where some are chosen."""
    used = Counter({OTHER: users.dropped if counts is None else 0})
    for (count, name), amount in users.used.items():
        if counts is None or count in counts:
            used[name] += amount
    return +used


def _width(window: Charge) -> int:
    return max(1, window.window // _SLICES // SECOND) * SECOND


def _slice_start(window: Charge, at: int) -> int:
    return at - (at - (window.period_start or 0)) % _width(window)
