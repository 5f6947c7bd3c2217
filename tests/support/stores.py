"""`store_settings` runs a test once on each kind of store."""

import uuid

import pytest

from gateway.config.model import StoreSettings
from gateway.store import open_store
from tests.support.clocks import stopped_clock


@pytest.fixture(params=["sqlite"])
def store_settings(request, tmp_path):
    return StoreSettings(
        url=f"sqlite:{tmp_path / 'sendgate.db'}",
        key_file=tmp_path / "sendgate.key",
        namespace=uuid.uuid4().hex,
        timeout=10_000,
    )


@pytest.fixture
async def store(store_settings):
    store = await open_store(store_settings, stopped_clock())
    yield store
    await store.close()
