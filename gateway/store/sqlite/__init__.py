"""The default store: one file, one gateway."""

from gateway.store.sqlite.store import SqliteStore

__all__ = ["SqliteStore"]
