"""`/api/campaigns`: which limits each campaign counts towards, and what of it is held back."""

import asyncio
from collections import defaultdict
from operator import methodcaller

from aiohttp import web

from gateway import keys
from gateway.admin import exchange
from gateway.admin.exchange import Document, answer
from gateway.journal.catalog import Catalog
from gateway.message.record import DEFERRED, UNDELIVERABLE, Status
from gateway.store.base import Store
from gateway.upstreams import Upstreams

_HELD_BACK = (UNDELIVERABLE, DEFERRED)
_BATCH = 500
_MOST_READ = 10_000  # entries of the register; a campaign has one, and one more for each of its policies


def routes(store: Store, catalog: Catalog, configured: Upstreams) -> list[web.RouteDef]:
    async def campaigns(request: web.Request) -> web.Response:
        given = exchange.query(request, ("search", "limit"))
        limit = exchange.page_size(given, default=50, most=500)
        register, is_whole = await _register(store, catalog)
        stored_as: dict[str, list[str]] = defaultdict(list)  # by the name that is shown
        for stored in register:
            stored_as[configured.conceal({"campaign": stored})["campaign"]].append(stored)
        names = [name for name in stored_as if given.get("search", "").casefold() in name.casefold()]
        upstreams = await catalog.upstreams(configured)

        def possible(name: str, status: Status) -> list[str]:
            return [keys.log(upstream, status, each) for upstream in upstreams for each in stored_as[name]]

        occupied = await _occupied(
            store, [index for name in names for status in _HELD_BACK for index in possible(name, status)]
        )

        def indexes(name: str, status: Status) -> set[str]:
            return occupied.intersection(possible(name, status))

        names.sort(key=lambda name: ([not indexes(name, status) for status in _HELD_BACK], name.casefold()))
        # The team's own policies come before the providers' plans.
        rules = sorted(
            (rule for rule in configured.rules() if rule.limits), key=lambda rule: rule.policy.from_plan
        )
        limits = dict.fromkeys(rule.policy.name for rule in rules)

        async def described(name: str) -> Document:
            counts = {s.value: sum([await store.count(i) for i in indexes(name, s)]) for s in _HELD_BACK}
            met = {policy for each in stored_as[name] for policy in register[each]}
            return {"name": name, "policies": [each for each in limits if each in met], **counts}

        listed = await asyncio.gather(*map(described, names[:limit]))
        return answer({"campaigns": listed, "more": len(names) > limit or not is_whole})

    return [web.get("/api/campaigns", campaigns)]


async def _register(store: Store, catalog: Catalog) -> tuple[dict[str, set[str]], bool]:
    """Each campaign with the policies it has met, and whether that is all of them."""
    await catalog.flush()
    register: dict[str, set[str]] = defaultdict(set)
    after = ""
    for _ in range(_MOST_READ // _BATCH):
        members = await store.members(keys.CAMPAIGNS, after=after, limit=_BATCH)
        for campaign, policy in map(keys.parse_campaign_member, members):
            register[campaign].add(policy)
        if len(members) < _BATCH:
            return register, True
        after = members[-1]
    return register, False


async def _occupied(store: Store, indexes: list[str]) -> set[str]:
    """Those that are not empty, which is far quicker to ask than their sizes."""
    occupied: set[str] = set()
    for start in range(0, len(indexes), _BATCH):
        fronts = methodcaller("fronts", indexes[start : start + _BATCH])
        occupied.update(await store.transact(fronts))
    return occupied
