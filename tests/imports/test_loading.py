"""Batches, and sharing SQLite with a gateway."""

import random
import threading
from contextlib import closing
from dataclasses import replace
from functools import partial

import apsw
import pytest

from gateway.clock import NEVER
from gateway.config.model import StoreSettings
from gateway.people import contacts, users
from gateway.people.directory import Directory
from gateway.providers.facts import UNDATED, Subscription, UserSeen
from gateway.store import open_store
from gateway.store.base import StoreUnavailable
from gateway.store.sqlite.checkpoints import GuestCheckpoints
from gateway.store.sqlite.scratch import ScratchStore
from gateway.store.vault import Vault
from tests.support.clocks import stopped_clock


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sendgate.db"


@pytest.fixture
def settings(path):
    return StoreSettings(f"sqlite:{path}", path.with_name("key"))


def tangled_facts(rng):
    """Subscriptions and addresses keep changing hands."""
    for _ in range(300):
        standing = rng.choice(["subscribed", "unsubscribed", None])
        ids = f"subscription:{rng.randrange(40)}", f"{rng.randrange(30)}@example.com"
        aliases = {
            label: str(rng.randrange(8)) for label in ("onesignal_id", "external_id") if rng.random() < 0.5
        }
        yield UserSeen(aliases, (Subscription(*ids, "email", standing, at=UNDATED),))


@pytest.mark.parametrize("seed", range(3))
async def test_facts_learned_together_leave_what_they_would_one_by_one(seed):
    facts, vault = list(tangled_facts(random.Random(seed))), Vault(b"test")
    names = sorted({name for fact in facts for name in fact.subscriptions[0].names})

    def learn(runs, tx):
        directory = Directory(tx, vault, "app", [])
        for run in runs:
            directory.apply(run)
        tags = contacts.tags_of(vault, "app", names)
        owners = [users.owner(tx, vault, "app", tag) for tag in tags]
        assert all(owner.find(name) for name, owner in zip(names, owners, strict=True) if owner)
        return contacts.load_each(tx, tags), owners, tx.members, directory.merges, directory.joins

    learned = []
    for runs in ([facts], [[fact] for fact in facts]):
        store = ScratchStore(None, stopped_clock())
        learned.append(await store.transact(partial(learn, runs)))
        await store.close()
    assert learned[0] == learned[1]


async def test_a_store_waits_for_the_lock_but_not_for_ever(settings, path):
    impatient = await open_store(replace(settings, timeout=10), stopped_clock())
    patient = await open_store(replace(settings, timeout=60_000), stopped_clock(), exclusive=False)
    with closing(apsw.Connection(str(path))) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(StoreUnavailable, match="locked"):
            await impatient.transact(lambda tx: tx.put("key", b"first", NEVER))
        (release := threading.Timer(0.02, other.execute, ["COMMIT"])).start()
        await patient.transact(lambda tx: tx.put("key", b"second", NEVER))
        release.join()
    assert await impatient.get("key") == b"second"
    assert impatient.lock_waits == 1
    await patient.close()
    await impatient.close()


async def test_a_gateway_cannot_commit_while_an_import_copies_the_last_of_the_log(settings, path):
    await (await open_store(settings, stopped_clock())).close()
    refusals = []

    class Writer(apsw.Connection):
        def wal_checkpoint(self):
            with pytest.raises(apsw.BusyError) as refusal:
                gateway.execute("BEGIN IMMEDIATE")
            refusals.append(refusal)
            return super().wal_checkpoint()

    def restarts():
        return path.with_name("sendgate.db-wal").read_bytes()[12:16]

    with closing(apsw.Connection(str(path))) as gateway, closing(Writer(str(path))) as writer:
        checkpoints = GuestCheckpoints(str(path), writer)
        writer.execute("INSERT INTO records VALUES ('a', 1, 'v')")
        before = restarts()
        checkpoints._copy_rest()
        gateway.execute("INSERT INTO records VALUES ('b', 1, 'v')")
        assert len(refusals) == 1
        assert restarts() != before
    checkpoints.close()
