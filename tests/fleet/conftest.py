import pytest

from tests.support.fleet import Fleet
from tests.support.valkey import Valkey


@pytest.fixture
def sandbox(rig):
    rig.sandbox.onesignal.settings.plan = rig.sandbox.sendblue.settings.plan = "unlimited"
    return rig.sandbox


@pytest.fixture
def fleet(serve, sandbox, tmp_path):
    """With a server of its own, which a test may harm."""
    with Valkey(tmp_path / "valkey", aof="everysec") as server:
        yield Fleet(serve, server, tmp_path)
