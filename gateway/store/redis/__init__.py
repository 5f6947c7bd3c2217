"""The store of a fleet: Redis or Valkey, shared by any number of gateways."""

from gateway.store.redis.store import RedisStore

__all__ = ["RedisStore"]
