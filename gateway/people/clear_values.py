"""Counts and opt-outs that were stored under a value which is now concealed (see `gateway.privacy`).

They cannot be found without the value, so they are moved when a request brings it.
"""

from collections.abc import Sequence

from msgspec.structs import replace

from gateway import keys
from gateway.journal import charges
from gateway.journal.catalog import Catalog
from gateway.people import contacts, opt_outs
from gateway.policy.subject import Subject
from gateway.store.base import Store, Transaction
from gateway.store.vault import Vault
from gateway.upstreams import Upstream


class ClearValues:
    def __init__(self, store: Store, vault: Vault, catalog: Catalog) -> None:
        self._store = store
        self._vault = vault
        self._catalog = catalog
        self._found: dict[str, tuple[Upstream, bool]] = {}

    async def carry_over(
        self, upstream: Upstream, subject: Subject, account: str, addresses: Sequence[str]
    ) -> None:
        """`subject` has no targets yet, and `account` is as the request gave it."""
        if not await self._are_stored(upstream):
            return
        old_scope, scope = upstream.adapter.scope(account), upstream.scope(account)

        def move(tx: Transaction) -> None:
            old_tags, tags = (contacts.tags_of(self._vault, each, addresses) for each in (old_scope, scope))
            for old_tag, tag in zip(old_tags, tags, strict=True) if scope != old_scope else ():
                opt_outs.move(tx, old_tag, old_scope, tag, scope)
            before = replace(subject, fields={**subject.fields, **subject.private})
            old, new = (
                upstream.rulebook.checks(
                    replace(each, targets=contacts.targets(tx, addresses, its_tags)), tx.now
                )[0]
                for each, its_tags in ((before, old_tags), (subject, tags))
            )
            charges.move(tx, old, new)

        await self._store.transact(move)

    async def _are_stored(self, upstream: Upstream) -> bool:
        if (found := self._found.get(upstream.name)) and found[0] is upstream:
            return found[1]
        prefix, scopes = upstream.adapter.scope(""), await self._catalog.members(keys.SCOPES)
        values = [{"account": scope.removeprefix(prefix)} for scope in scopes if scope.startswith(prefix)]
        for rule in upstream.rulebook.rules:
            values += map(keys.parse_count_name, await self._catalog.counts(rule))
        self._found[upstream.name] = (
            upstream,
            any(upstream.privacy.conceal_all(each) != each for each in values),
        )
        return self._found[upstream.name][1]
