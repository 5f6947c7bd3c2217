"""A server that comes back empty, and records that can no longer be read."""

import pytest
from structlog.testing import capture_logs

from gateway import keys
from gateway.clock import DAY, NEVER
from gateway.store.base import StoreUnavailable
from gateway.store.vault import open_vault
from tests.support.files import file
from tests.support.virtual import virtual

SECRET = {"SENDGATE_SECRET_KEY": "the first long random text"}
ANOTHER = {"SENDGATE_SECRET_KEY": "the second long random text"}


async def lose_keyring(rig):
    await rig.gateway.store.transact(lambda tx: tx.delete(keys.KEYRING))


@pytest.fixture
async def running(rig_on_each_store):
    rig_on_each_store.environ |= SECRET
    rig = await rig_on_each_store.start(file())
    await rig.gateway.supervisor.stop()  # so that the test decides who comes first
    return rig


@pytest.mark.parametrize("newcomer_is_first", [False, True])
async def test_gateways_agree_on_one_key_again_and_say_what_happened(running, tmp_path, newcomer_is_first):
    gateway = running.gateway
    await lose_keyring(running)
    if newcomer_is_first:
        await open_vault(gateway.store, tmp_path / "key", SECRET)
    with capture_logs() as lines:
        await running.gateway.upkeep.beat()
        await running.gateway.upkeep.beat()
    newcomer = await open_vault(gateway.store, tmp_path / "key", SECRET)
    assert newcomer.tag("+14155550123") == gateway.vault.tag("+14155550123")
    assert [line["event"][:27] for line in lines] == ["the store has lost its data"]


async def test_a_new_secret_is_no_loss_but_a_new_root_under_it_fails_the_heartbeat(running, tmp_path):
    store = running.gateway.store
    await open_vault(
        store, tmp_path / "key", ANOTHER | {"SENDGATE_OLD_SECRET_KEYS": SECRET["SENDGATE_SECRET_KEY"]}
    )
    await running.gateway.upkeep.beat()
    await lose_keyring(running)
    await open_vault(store, tmp_path / "key", ANOTHER)
    with pytest.raises(StoreUnavailable, match="a key that this gateway does not have"):
        await running.gateway.upkeep.beat()


@virtual
async def test_a_message_that_cannot_be_decrypted_does_not_stop_the_outbox(world):
    await world.start(file("cap: {quota: {max: 1, window: 1h}, per: person, on_limit: {defer: 1d}}"))
    _, damaged, _, whole = [await world.push(user) for user in "aabb"]
    await world.gateway.store.transact(lambda tx: tx.put(keys.message(damaged.id), bytes(64), NEVER))
    await world.sleep(DAY)
    assert (await world.message(whole.id)).status == "sent"
