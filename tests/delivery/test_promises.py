"""Seeded chaos: every kind of policy, fault and operator at once, judged from the provider's own record."""

import asyncio
import random
from collections import Counter, defaultdict
from contextlib import suppress

import pytest

from gateway import keys
from gateway.admin import operator
from gateway.clock import DAY, MINUTE, SECOND
from gateway.message.record import Status
from tests.support.files import file
from tests.support.virtual import virtual

POLICIES = (
    "pace: {rate: {max: 3, window: 1s}, on_limit: {wait: 4s}}",
    "each: {rate: {max: 2, window: 5s}, per: recipient, on_limit: {wait: 6s}}",
    "all: {quota: {max: 25, window: 1m, count: requests}, on_limit: {defer: 10m}}",
    "reach: {quota: {max: 9, window: 30s, count: contacts}, on_limit: {defer: 5m}}",
    """cap: {quota: {max: 2, window: 90s}, per: person, on_limit: {defer: 20m}, overrides: [
        {match: {class: brief}, on_limit: {defer: 20s}}, {match: {class: now}, on_limit: reject},
        {match: {class: drop}, on_limit: drop}]}""",
    "night: {quiet_hours: {from: '08:03', to: '08:05', zone: UTC}, match: {class: brief}, on_limit: {defer: 1h}}",
)
UPSTREAM = "timeout: 3s, retry: {backoff: {first: 1s, max: 5s}, attempts: 4}, breaker: {failures: 4}"


def most_within(times, window):
    return max(sum(at <= other < at + window for other in times) for at in times)


async def misbehave(world, rng, answers):
    async def send(n):
        users = rng.sample("abcdefghijklmnop", rng.choice([1, 1, 1, 2, 5]))
        options = {
            "text": str(n),
            "key": str(n),
            "headers": {"Sendgate-Class": rng.choice(["x", "x", "brief", "now", "drop"])},
        }
        for _ in range(rng.choice([1, 1, 2, 3])):
            with suppress(TimeoutError):
                async with asyncio.timeout(rng.choice([0.1, 2, 60, 60])):
                    answers.append((n, users, await world.push(*users, **options)))

    async def operate():
        if (roll := rng.random()) < 0.1:
            await world.operator.set_paused("push", True)
            await world.sleep(rng.randrange(10 * SECOND))
            await world.operator.set_paused("push", False)
        elif roll < 0.2:
            await world.reload(
                file(*POLICIES, f"edit: {{deny: '{roll}', enabled: false}}", upstream=UPSTREAM)
            )
        elif world.ends:
            message_id = rng.choice(world.ends).id
            with suppress(operator.NotAllowed):
                await (
                    world.operator.cancel(message_id)
                    if roll < 0.5
                    else world.operator.retry(message_id, ignore_limits=False)
                )

    async with asyncio.TaskGroup() as tasks:
        for n in range(150):
            tasks.create_task(send(n))
            if rng.random() < 0.2:
                tasks.create_task(operate())
            await world.sleep(rng.choice([0, 0, 100, 900, 12 * SECOND]))


@pytest.mark.parametrize("seed", range(4))
@virtual
async def test_never_over_never_twice_never_lost(world, seed):
    await world.start(file(*POLICIES, upstream=UPSTREAM))
    provider, answers = world.onesignal, []
    faults = ("error_before", "error_after", "drop_after", "hang_after", "throttle", "unavailable")
    provider.faults.update(seed=seed, latency=0.2, **dict.fromkeys(faults, 0.05))
    await misbehave(world, random.Random(seed), answers)
    await world.sleep(2 * DAY)

    received, times = Counter(), defaultdict(list)
    for delivery in provider.deliveries:
        for user in delivery.body["include_aliases"]["external_id"]:
            received[int(delivery.text), user] += 1
            times[user].append(round(delivery.at * SECOND))
    assert len(received) > 60
    assert max(received.values()) == 1
    assert max(most_within(each, 90 * SECOND) for each in times.values()) == 2
    assert most_within([round(d.at * SECOND) for d in provider.deliveries], MINUTE) <= 25
    assert most_within([round(r.at * SECOND) for r in provider.requests], SECOND) <= 3
    for start in {at for each in times.values() for at in each}:
        assert sum(any(start <= at < start + 30 * SECOND for at in each) for each in times.values()) <= 9

    async def fates(message_id):
        message = await world.message(message_id)
        found = {address.removeprefix("external_id:"): message.status for address in message.recipients}
        for child in message.children:
            found |= await fates(child)
        return found

    for n, users, answer in answers:
        if answer.code == 200:
            fate = await fates(answer.id)
            for user in users:
                assert fate[user] not in (Status.SENDING, Status.DEFERRED)
                if fate[user] is not Status.UNKNOWN:
                    assert received[n, user] == (fate[user] is Status.SENT)

    db = world.gateway.store._db
    assert not db.execute("SELECT * FROM members WHERE key = ? OR key LIKE 'lane:%'", (keys.DUE,)).fetchall()
    assert not db.execute("SELECT * FROM entries WHERE key = ?", (keys.OUTBOX_SIZE,)).fetchall()
    assert not (
        world.gateway.room.queues
        or world.gateway.owners.in_hand
        or world.gateway.health["push"].connections.total
    )
