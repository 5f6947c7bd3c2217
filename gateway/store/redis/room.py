"""How much of `maxmemory` is in use. The reserve lies beyond it, where only a script with `allow-oom` runs."""

from contextlib import suppress

from gateway.store.base import StoreUnavailable
from gateway.store.redis.link import Link

RESERVE = 0.1  # of maxmemory


async def fullness(link: Link) -> float | None:
    """None if the server does not say. One that has no limit, or evicts keys to stay within it, is never full."""
    with suppress(StoreUnavailable):
        lines = (await link.call("INFO", "memory")).decode(errors="replace").splitlines()
        info = dict(line.partition(":")[::2] for line in lines)
        if not (most := int(info.get("maxmemory", 0))) or info.get("maxmemory_policy") != "noeviction":
            return 0
        return (int(info["used_memory"]) - int(info.get("mem_not_counted_for_evict", 0))) / most
    return None
