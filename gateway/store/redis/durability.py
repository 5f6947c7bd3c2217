"""Which of the server's own settings could lose state."""

from contextlib import suppress

from gateway.config.model import StoreSettings
from gateway.store.base import StoreUnavailable
from gateway.store.redis.link import Link

_AT_STAKE = "counts, queued messages and the record of what was sent"


async def warnings(link: Link, store: StoreSettings) -> list[str]:
    durability = store.durability
    settings = await _settings(link)
    wanted = {"appendonly": "yes", "maxmemory-policy": "noeviction"}
    if durability == "power":
        wanted["appendfsync"] = "always"
    found = []
    if settings.get("appendonly") == "no":
        found.append(f"the store has no append-only file, so a restart loses {_AT_STAKE}; set appendonly yes")
    if durability == "power" and (sync := settings.get("appendfsync", "always")) != "always":
        found.append(
            f"store.durability is power, but with appendfsync {sync} a power cut loses the latest writes; "
            "set appendfsync always"
        )
    policy = settings.get("maxmemory-policy", "noeviction")
    if policy != "noeviction" and settings.get("maxmemory") != "0":
        found.append(
            f"with maxmemory-policy {policy} a full store drops {_AT_STAKE}; set maxmemory-policy noeviction"
        )
    replicas = int(settings.get("replicas", 0))
    if durability == "replicated" and replicas > store.replicas:
        found.append(
            f"the store has {replicas} replicas and writes wait for {store.replicas}, so a failover from a primary "
            f"that is still running can lose some; set store.replicas to {replicas}"
        )
    if hidden := [f"{name} {value}" for name, value in wanted.items() if name not in settings]:
        found.append(f"the store does not show all its settings; make sure that it has {', '.join(hidden)}")
    return found


async def _settings(link: Link) -> dict[str, str]:
    """Managed servers often refuse CONFIG, but INFO tells most of it."""
    settings = {}
    with suppress(StoreUnavailable):
        for line in (await link.call("INFO")).decode(errors="replace").splitlines():
            match line.split(":"):
                case "aof_enabled", enabled:
                    settings["appendonly"] = "yes" if enabled == "1" else "no"
                case "connected_slaves", count:
                    settings["replicas"] = count
                case ("maxmemory" | "maxmemory_policy") as name, value:
                    settings[name.replace("_", "-")] = value
    for name in ("appendonly", "appendfsync", "maxmemory", "maxmemory-policy"):
        if name not in settings:
            with suppress(StoreUnavailable):
                if pair := await link.call("CONFIG", "GET", name):
                    settings[name] = pair[1].decode()
    return settings
