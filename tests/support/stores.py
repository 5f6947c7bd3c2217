"""`store_settings` runs a test once on each kind of store."""

import uuid

import pytest

from gateway.config.model import StoreSettings
from gateway.store import open_store
from tests.support.clocks import stopped_clock
from tests.support.valkey import Valkey


@pytest.fixture(scope="session")
def valkey(tmp_path_factory):
    """Shared by all tests, each in a namespace of its own. One that harms a server starts its own."""
    with Valkey(tmp_path_factory.mktemp("valkey")) as server:
        yield server


@pytest.fixture(params=["sqlite", "valkey"])
def store_settings(request, tmp_path):
    on_sqlite = request.param == "sqlite"
    return StoreSettings(
        url=f"sqlite:{tmp_path / 'sendgate.db'}" if on_sqlite else request.getfixturevalue("valkey").url,
        key_file=tmp_path / "sendgate.key",
        namespace=uuid.uuid4().hex,
        timeout=10_000,
    )


@pytest.fixture
async def store(store_settings):
    store = await open_store(store_settings, stopped_clock())
    yield store
    await store.close()
