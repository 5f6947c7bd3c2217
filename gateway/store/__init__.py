"""Where the gateway's state lives: SQLite for one gateway, Redis or Valkey for several."""

from gateway.clock import Clock
from gateway.config.model import StoreSettings
from gateway.store.base import Store


async def open_store(
    settings: StoreSettings, clock: Clock, *, exclusive: bool = True, may_be_down: bool = False
) -> Store:
    """Raises StoreUnusable. A tool that works beside a running gateway passes `exclusive=False`.

    If it `may_be_down`, a server that does not answer gives a store that is not yet joined.
    """
    if settings.url.startswith("sqlite:"):
        from gateway.store.sqlite import SqliteStore

        return SqliteStore(settings, clock, exclusive=exclusive)

    from gateway.store.redis import RedisStore

    return await RedisStore.open(settings, clock, may_be_down=may_be_down)
