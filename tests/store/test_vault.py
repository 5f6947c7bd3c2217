import pytest

from gateway.store.base import StoreUnusable
from gateway.store.vault import open_vault

OLD = {"SENDGATE_SECRET_KEY": "the first long random text"}
NEW = {"SENDGATE_SECRET_KEY": "the second long random text"}


async def test_without_a_secret_a_private_key_file_is_made_and_used_again(store, tmp_path):
    key_file = tmp_path / "sendgate.key"
    sealed = (await open_vault(store, key_file, {})).seal(b"hello")
    assert b"hello" not in sealed
    assert key_file.stat().st_mode & 0o777 == 0o600
    assert (await open_vault(store, key_file, {})).unseal(sealed) == b"hello"


@pytest.mark.parametrize("environ", [NEW, {}])
async def test_the_wrong_key_or_none_is_refused(store, tmp_path, environ):
    await open_vault(store, tmp_path / "key", OLD)
    with pytest.raises(StoreUnusable, match="encrypted under another key"):
        await open_vault(store, tmp_path / "key", environ)
    assert not (tmp_path / "key").exists()


async def test_after_rotation_old_data_opens_under_the_new_key_alone(store, tmp_path):
    before = await open_vault(store, tmp_path / "key", OLD)
    await open_vault(store, tmp_path / "key", NEW | {"SENDGATE_OLD_SECRET_KEYS": OLD["SENDGATE_SECRET_KEY"]})
    after = await open_vault(store, tmp_path / "key", NEW)
    assert after.unseal(before.seal(b"hello")) == b"hello"
    assert after.tag("+14155550123") == before.tag("+14155550123")
    with pytest.raises(StoreUnusable):
        await open_vault(store, tmp_path / "key", OLD)


async def test_a_short_secret_is_refused(store, tmp_path):
    with pytest.raises(StoreUnusable, match="at least 16 characters"):
        await open_vault(store, tmp_path / "key", {"SENDGATE_SECRET_KEY": "hunter2"})
