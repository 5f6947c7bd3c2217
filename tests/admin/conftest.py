import pytest

from tests.support.api import CAPPED


@pytest.fixture
async def gate(rig_on_each_store):
    """Running, with a cap of one marketing message a day."""
    return await rig_on_each_store.start(CAPPED)
