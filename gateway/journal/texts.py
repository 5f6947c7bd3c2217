"""The counts that one person is in under policies with `per: content`.

There is a count for every text, far too many for the catalog. So each person has a set of their own, whose members
expire with the counts, and finding them takes time in proportion to what that person was sent.
"""

from collections.abc import Collection, Iterable
from functools import partial

from gateway import keys
from gateway.clock import NEVER
from gateway.policy.checks import Check
from gateway.policy.rulebook import Rule
from gateway.store.base import Store, Transaction

_PAGE = 200


def note(tx: Transaction, check: Check) -> None:
    if check.by or check.unit == "contacts":
        for target in check.targets:
            tx.add(keys.texts_to(getattr(target, check.by or "person")), check.prefix, check.charge.expires)


async def forget(store: Store, tags: Iterable[str]) -> None:
    def clear(tag: str, prefixes: list[str], tx: Transaction) -> None:
        for prefix in prefixes:
            tx.clear(prefix + tag, NEVER)
            tx.delete(keys.uses(prefix, tag))
            tx.remove(keys.texts_to(tag), prefix)

    for tag in await _with_any(store, list(tags)):
        while prefixes := await store.members(keys.texts_to(tag), limit=_PAGE):
            await store.transact(partial(clear, tag, prefixes))


async def hand_over(store: Store, rules: Iterable[Rule], joins: Collection[tuple[str, str]]) -> None:
    """Each pair is an address or a person, and the person whose counts are theirs from now on."""
    personal = {
        rule.policy.name: rule for rule in rules if rule.per_content and rule.by == "person" and rule.limits
    }
    if not (personal and joins):
        return

    def fold(source: str, target: str, prefixes: list[str], tx: Transaction) -> None:
        for prefix in prefixes:
            if rule := personal.get(keys.parse_ledger(prefix)[0]):
                tx.fold(prefix + source, prefix + target)
                tx.remove(keys.texts_to(source), prefix)
                lasts = rule.limits[0].charge([], 0, 0, tx.now, tx.now).expires
                tx.add(keys.texts_to(target), prefix, lasts)

    pending = await _with_any(store, [source for source, _ in joins])
    for source, target in joins:
        after = ""
        while source in pending and (
            found := await store.members(keys.texts_to(source), after=after, limit=_PAGE)
        ):
            await store.transact(partial(fold, source, target, found))
            after = found[-1]
            pending.add(target)


async def _with_any(store: Store, tags: list[str]) -> set[str]:
    fronts = await store.transact(lambda tx: tx.fronts(list(map(keys.texts_to, tags))))
    return {tag for tag in tags if keys.texts_to(tag) in fronts}
