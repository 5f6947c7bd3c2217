"""What may be shed, and in what order. tests/store/test_full.py has stores that are really full."""

import pytest

from gateway.clock import DAY, HOUR, MINUTE, SECOND
from tests.support.texting import ANN, BOB, CY, KEYS, contact, text, upstream
from tests.support.virtual import virtual

POLICIES = f"""
policies:
  waits: {{match: {{recipient: "{ANN}"}}, quota: {{max: 1, window: 5d}}, on_limit: {{defer: 6d}}}}
  drops: {{match: {{recipient: "{BOB}"}}, quota: {{max: 1, window: 5d}}, on_limit: drop}}
  denies: {{match: {{recipient: "{CY}"}}, deny: Never}}
"""
NEVER_SHED = {"deferred", "undeliverable", "unknown"}


@pytest.mark.parametrize(
    ("used", "later", "kept"),
    [
        (0.84, 2 * DAY, {"sent", "keyed", "failed", "rejected"}),
        (0.99, MINUTE, {"sent", "keyed", "failed"}),
        (0.9, HOUR, {"keyed", "failed"}),
        (0.9, 2 * DAY, {"failed"}),
        (0.99, 2 * DAY, set()),
    ],
)
@virtual
async def test_only_what_no_promise_rests_on_is_shed_and_failures_last(world, used, later, kept):
    await world.start(upstream(plan=None) + POLICIES)
    world.sendblue.settings.plan = "unlimited"
    path, body = "/api/send-message", b'{"number": "%s", "from_number": "+15555550100", "content": "Hi"}'
    answers = [await text(world, number) for number in (ANN, BOB, ANN, BOB, CY)]
    answers.append(
        await world.request("imessage", "POST", path, {"sb-api-key-id": "id"}, body % contact(7).encode())
    )
    keyed = await world.request(
        "imessage", "POST", path, KEYS | {"Idempotency-Key": "k"}, body % contact(8).encode()
    )
    world.sendblue.faults.update(drop_after=1)
    answers.append(await text(world, contact(9)))
    ids = {each.status: each.headers["Sendgate-Id"] for each in answers} | {
        "keyed": keyed.headers["Sendgate-Id"]
    }
    assert ids.keys() == NEVER_SHED | {"sent", "keyed", "failed", "rejected"}

    async def check_room():
        return used

    await world.sleep(later)
    world.gateway.store.check_room = check_room
    world.gateway.supervisor.start("shedding", world.gateway.shedder.turn)
    await world.sleep(5 * SECOND)
    assert {name for name, each in ids.items() if await world.message(each)} == NEVER_SHED | kept
