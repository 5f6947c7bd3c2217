"""What each release stored opens whole. `released/write.py` made the dumps, and says what traffic they hold.

These tests outlive the code, so they use only sockets, the admin API and the clock.
"""

import asyncio
import json
from pathlib import Path

import pytest

from gateway.clock import DAY, HOUR, MINUTE
from gateway.store.upgrade import upgrade
from gateway.upkeep import Upkeep
from tests.store.released import dumps
from tests.store.released.write import (
    CAME_BACK,
    FIRST,
    OPTED_OUT,
    REPLIED,
    SECOND,
    SECRET,
    push,
    sms,
)
from tests.support.calls import APP, AUTH
from tests.support.rig import until

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("released/*/sendgate.yaml"))


class Reopened:
    """Today's gateway on a release's store, in front of a provider that has seen nothing yet."""

    def __init__(self, rig, story):
        self.rig, self.exchanges, self.views = rig, story["exchanges"], story["views"]

    async def send(self, request):
        return await self.rig.request("POST", **request)

    async def repeat(self, name):
        return await self.send(self.exchanges[name]["request"])

    async def get(self, path):
        answer = await self.rig.admin("GET", path)
        assert answer.code == 200, answer.body
        return answer.json

    async def act(self, message_id, action, **body):
        answer = await self.rig.admin("POST", f"/api/messages/{message_id}/{action}", json=body)
        assert answer.code == 200, answer.body

    async def becomes(self, message_id, status):
        async def has_it():
            return (await self.get(f"/api/messages/{message_id}"))["status"] == status

        await until(has_it, timeout=15)

    def id(self, name):
        return self.exchanges[name]["id"]

    def pushed(self, user):
        return [each.text for each in self.rig.sandbox.onesignal.deliveries if each.recipients == (user,)]

    def texted(self):
        return [each.text for each in self.rig.sandbox.sendblue.deliveries]


@pytest.fixture(params=["as it is", "upgraded"])
def is_upgraded(request):
    return request.param == "upgraded"


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
async def old(request, rig, store_settings, is_upgraded):
    folder = request.param
    if on_sqlite := store_settings.url.startswith("sqlite:"):
        dumps.restore_sqlite((folder / "sqlite.sql").read_text(), store_settings.url.removeprefix("sqlite:"))
    else:
        valkey = request.getfixturevalue("valkey")
        dumps.restore_valkey((folder / "valkey.jsonl").read_text(), valkey, store_settings.namespace)
    if is_upgraded:
        await upgrade(store_settings)
    story = json.loads((folder / ("sqlite.json" if on_sqlite else "valkey.json")).read_text())
    rig.store = store_settings
    rig.environ |= SECRET
    rig.clock.restart(story["killed_at"] + MINUTE)
    await rig.start((folder / "sendgate.yaml").read_text())
    return Reopened(rig, story)


def cut_to(shape, value):
    """`value` without the fields that have been added since `shape` was written."""
    if isinstance(shape, dict) and isinstance(value, dict):
        return {name: cut_to(shape[name], value[name]) for name in shape if name in value}
    if isinstance(shape, list) and isinstance(value, list) and len(shape) == len(value):
        return list(map(cut_to, shape, value))
    return value


def test_the_first_release_is_among_them():
    assert "04da144" in [folder.name for folder in RELEASES]


@pytest.fixture
def outbox_untouched(monkeypatch):
    """A new release judges the outbox again, as an edit does. The other tests let it."""
    monkeypatch.setattr(Upkeep, "_judge_outbox_again", lambda self: asyncio.sleep(0))


async def test_the_log_and_people_read_as_they_did(outbox_untouched, old):
    assert len(old.views) > 20
    for path, before in old.views.items():
        assert cut_to(before, await old.get(path)) == before, path


async def test_full_counts_refuse_until_the_same_moment(old):
    full = {
        "over a rolling quota": "digests",
        "over a calendar quota": "invoices",
        "over a rate": "alerts",
        "over a count of contacts": "text/strangers",
        "over a person's cap": "cap",
        "over a streak": "text/nudges",
    }
    for name, policy in full.items():
        answer = await old.repeat(name)
        assert (answer.status, answer.policy) == ("rejected", policy)
        assert answer.headers.get("Sendgate-Retry-At") == old.exchanges[name]["retry_at"], name
    assert (await old.send(push("b", kind="invoice", campaign="south"))).status == "sent"

    old.rig.advance(DAY)
    for name in ("over a rolling quota", "over a rate", "over a count of contacts", "over a person's cap"):
        assert (await old.repeat(name)).status == "sent", name


async def test_keys_replay_their_answers_byte_for_byte(old):
    for name in ("keyed by header", "keyed by the provider's field", "deferred 1"):
        answer, before = await old.repeat(name), old.exchanges[name]
        assert (answer.status, answer.id) == ("replayed", before["id"])
        assert (answer.code, answer.body) == (before["code"], before["body"].encode())
    assert (await old.send(push("kim", text="Something else", key="order-1"))).code == 422
    assert old.pushed("kim") == old.pushed("ann") == []


async def test_deferred_messages_leave_in_order_as_their_cap_frees(old):
    for n in (1, 2, 3):
        assert old.pushed("ann") == [f"Part {sent}" for sent in range(1, n)]
        old.rig.advance(HOUR)
        await old.becomes(old.id(f"deferred {n}"), "sent")
    assert old.pushed("ann") == ["Part 1", "Part 2", "Part 3"]


async def test_a_deferred_message_is_cancelled_by_the_id_that_its_caller_was_given(old):
    given = json.loads(old.exchanges["deferred 2"]["body"])["id"]
    answer = await old.rig.request("DELETE", f"/push/notifications/{given}?app_id={APP}", headers=AUTH)
    assert answer.code == 200
    await old.becomes(old.id("deferred 2"), "cancelled")


async def test_deferred_messages_take_up_their_room_in_the_outbox(old):
    await old.becomes(old.id("retried at the kill"), "sent")
    waiting = len(old.views["/api/messages?status=deferred"]["messages"])
    await old.rig.reload(f"{old.rig.path.read_text()}outbox: {{size: {waiting + 1}}}\n")
    answers = [await old.send(push("ann", text=text, kind="marketing", campaign="patient")) for text in "ab"]
    assert [(each.status, each.policy) for each in answers] == [("deferred", "cap"), ("rejected", "outbox")]


async def test_an_undeliverable_message_can_be_retried_or_cancelled(old):
    await old.act(old.id("unwanted"), "cancel")
    await old.act(old.id("undeliverable"), "retry", ignore_limits=True)
    await old.becomes(old.id("unwanted"), "cancelled")
    await old.becomes(old.id("undeliverable"), "sent")
    assert [text for text in old.pushed("bob") if text != "retried at the kill"] == ["undeliverable"]


async def test_the_rest_of_a_trimmed_message_goes_to_those_left_out(old):
    (rest,) = (await old.get(f"/api/messages/{old.id('trimmed')}"))["children"]
    await old.act(rest, "retry", ignore_limits=True)
    await old.becomes(rest, "sent")
    assert (old.pushed("cy"), old.pushed("di")) == (["Both"], [])


async def test_an_unknown_message_is_sent_again_only_by_an_operator(old):
    answer = await old.repeat("unknown")
    assert (answer.status, answer.id, old.texted()) == ("unknown", old.id("unknown"), [])
    await old.act(answer.id, "retry")
    await old.becomes(answer.id, "sent")
    assert old.texted() == ["In doubt"]


async def test_an_attempt_cut_off_by_the_kill_is_unknown_if_the_provider_has_no_keys(old):
    answer = await old.repeat("text at the kill")
    assert (answer.status, old.texted()) == ("unknown", [])
    await old.act(answer.id, "settle", sent=True)
    await old.becomes(answer.id, "sent")


async def test_attempts_cut_off_by_the_kill_stay_counted_and_go_again_under_the_same_key(old):
    for user in ("0", "1"):
        assert (await old.send(push(user, kind="marketing"))).policy == "cap"
    await old.becomes(old.id("retried at the kill"), "sent")
    assert (await old.repeat("push at the kill")).status == "sent"
    forwarded = [old.exchanges[name]["forwarded"] for name in ("retried at the kill", "push at the kill")]
    assert [each.body.decode() for each in old.rig.sandbox.onesignal.requests] == forwarded


async def test_contacts_keep_their_lines_and_their_replies(old):
    for name, number in (("second contact", SECOND), ("first contact", FIRST)):
        answer = await old.send(sms(number, kind="outreach"))
        assert answer.status == "sent"
        assert answer.json["from_number"] == json.loads(old.exchanges[name]["body"])["from_number"]
    assert (await old.send(sms(REPLIED, kind="nudge"))).status == "sent"


async def test_an_opt_out_holds_for_years_and_only_until_the_person_comes_back(old):
    old.rig.advance(1000 * DAY)
    answer = await old.send(sms(OPTED_OUT))
    assert (answer.code, answer.policy) == (403, "opt-out")
    assert (await old.send(sms(CAME_BACK))).status == "sent"


async def test_a_pause_holds_until_it_is_lifted(old):
    old.rig.advance(HOUR)
    await old.becomes(old.id("deferred 1"), "sent")  # due before the one behind the pause
    assert (await old.repeat("paused")).policy == "stopped/paused"
    assert old.pushed("flo") == []
    assert (await old.rig.admin("POST", "/api/upstreams/stopped/resume")).code == 200
    await old.becomes(old.id("behind the pause"), "sent")
    assert old.pushed("flo") == ["After the pause"]
