"""Stores without a gateway."""

import asyncio
from contextlib import suppress

import pytest

from gateway.clock import NEVER
from gateway.config.model import StoreSettings
from gateway.store import open_store
from gateway.store.base import StoreUnavailable
from tests.support.clocks import stopped_clock


@pytest.fixture
async def connect(tmp_path):
    stores = []

    async def connect(url, timeout=10_000, **settings):
        stores.append(
            await open_store(StoreSettings(url, tmp_path, timeout=timeout, **settings), stopped_clock())
        )
        return stores[-1]

    yield connect
    for store in stores:
        await store.close()


def put(store, value):
    return store.transact(lambda tx: tx.put("k", value, NEVER))


async def eventually(attempt):
    async with asyncio.timeout(30):
        while True:
            with suppress(StoreUnavailable):
                return await attempt()
            await asyncio.sleep(0.02)
