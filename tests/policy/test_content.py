"""The field `content`."""

import asyncio
import json
from urllib.parse import urlencode

import pytest
from click.testing import CliRunner

from gateway import keys
from gateway.cli.replay import command as replay
from gateway.clock import HOUR
from gateway.config import ConfigError, parse
from tests.support.calls import APP, AUTH
from tests.support.onesignal import sms
from tests.support.policy_tests import passes
from tests.support.virtual import virtual

ANN, BOB = "+14155550123", "+14155550124"
MESSAGES = f"/2010-04-01/Accounts/AC{'0' * 32}/Messages.json"
HEADERS = {"Authorization": "Bearer key", "sb-api-key-id": "a", "sb-api-secret-key": "b"}
UPSTREAMS = """
upstreams:
  push: {provider: onesignal, url: "${SANDBOX}/onesignal"}
  sms: {provider: twilio, url: "${SANDBOX}/twilio"}
  imessage: {provider: sendblue, url: "${SANDBOX}/sendblue"}
  cio: {provider: customerio, url: "${SANDBOX}/customerio"}
  email:
    provider: generic
    url: ${SANDBOX}/email
    generic: {routes: {POST /emails: {operation: send, recipients: body.to, content: [body.subject, body.html]}}}
"""


def once(per="recipient", more=""):
    return f"{UPSTREAMS}policies: {{same: {{quota: {{max: 1, window: 1h}}, per: [{per}, content], {more}}}}}"


async def post(world, upstream, path, body, *, as_form=False):
    kind = "application/x-www-form-urlencoded" if as_form else "application/json"
    text = urlencode(body, doseq=True) if as_form else json.dumps(body)
    return await world.request(upstream, "POST", path, HEADERS | {"Content-Type": kind}, text.encode())


async def content_of(world, answer):
    return (await world.message(answer.id)).fields.get("content")


SENDS = {
    "sms": (
        MESSAGES,
        {
            "To": ANN,
            "From": BOB,
            "Body": "a",
            "MediaUrl": "m",
            "ContentSid": "H",
            "ContentVariables": '{"1":"a"}',
        },
        {"To": BOB, "From": ANN, "StatusCallback": "https://a.example", "ContentVariables": '{ "1": "a" }'},
        ["Body", "MediaUrl", "ContentSid", "ContentVariables"],
    ),
    "imessage": (
        "/api/send-message",
        {"number": ANN, "from_number": BOB, "content": "a", "media_url": "m"},
        {"number": BOB, "status_callback": "https://a.example", "app_card": None},
        ["content", "media_url"],
    ),
    "push": (
        "/notifications",
        {"app_id": APP, "include_phone_numbers": [ANN], "contents": {"en": "a", "de": "b"}},
        {"include_phone_numbers": [BOB], "contents": {"de": "b", "en": "a"}, "data": {"id": 1}, "name": "x"},
        ["contents", "headings", "big_picture", "template_id", "custom_data", "email_subject"],
    ),
    "cio": (
        "/v1/send/email",
        {"to": "a@b.example", "identifiers": {"id": "1"}, "transactional_message_id": 3},
        {"to": "c@b.example", "transactional_message_id": "3", "tracked": True, "message_data": {}},
        ["transactional_message_id", "message_data", "subject", "body"],
    ),
    "email": (
        "/emails",
        {"to": "a@b.example", "subject": "é", "html": "<p>"},
        {"to": "c@b.example", "subject": "e\u0301", "tags": ["x"]},
        ["subject", "html"],
    ),
}


@pytest.mark.parametrize("upstream", SENDS)
@virtual
async def test_it_changes_with_all_that_is_read_and_with_nothing_else(world, upstream):
    await world.start(once())
    path, body, unread, read = SENDS[upstream]

    async def hashed(changes):
        answer = await post(world, upstream, path, body | changes, as_form=upstream == "sms")
        return await content_of(world, answer)

    first = await hashed({})
    assert first.startswith("#") and await hashed(unread) == first
    others = {await hashed({name: f"{'x' * 300}{name}"}) for name in read}
    assert len(others - {first}) == len(read)


@virtual
async def test_a_form_and_json_are_the_same_text(world):
    await world.start(once())
    path, body, *_ = SENDS["imessage"]
    await post(world, "imessage", path, body | {"content": "é 1", "media_url": None})
    again = await post(world, "imessage", path, body | {"content": "é 1", "media_url": ""}, as_form=True)
    assert again.policy == "same"


@virtual
async def test_requests_with_nothing_to_read_share_no_count(world):
    await world.start(once())
    silent = [await world.push("ann", contents=None, content_available=True, data={"n": n}) for n in range(2)]
    assert [answer.policy for answer in silent] == [None, None]


@virtual
async def test_those_who_are_trimmed_keep_the_content_of_the_whole(world):
    await world.start(once(more="on_limit: {defer: 3h}"))
    people = [{"id": name, "data": {"name": name}} for name in ("ann", "bob")]
    first = await post(world, "cio", "/v1/campaigns/1/triggers", {"per_user_data": people})
    people.append({"id": "cy", "data": {"name": "ann"}})
    second = await post(world, "cio", "/v1/campaigns/1/triggers", {"per_user_data": people})
    (child,) = (await world.message(second.id)).children
    await world.sleep(HOUR / 2)
    assert (await world.message(child)).status == "deferred"
    await world.sleep(HOUR)
    child = await world.message(child)
    assert (child.status, child.fields["content"]) == ("sent", await content_of(world, first))


@virtual
async def test_an_erasure_finds_every_text_although_the_catalog_lists_none(world):
    await world.start(once())
    for number in range(210):  # more than a page
        await world.push("ann", text=f"text {number}")
    assert await world.gateway.catalog.members(keys.counts_of("same")) == []
    assert len((await world.gateway.lookup.look_up("ann", lambda _: None)).counts) == 20
    assert (await world.push("ann", text="text 7")).policy == "same"
    await world.gateway.erasure.erase("ann")
    assert {(await world.push("ann", text=f"text {number}")).policy for number in range(210)} == {None}


def test_a_limit_on_one_text_does_not_limit_how_many_others_may_wait(tmp_path):
    passes(
        tmp_path,
        """
        version: 1
        upstreams: {sms: {provider: twilio}}
        policies:
          same: {quota: {max: 1, window: 1d}, per: [recipient, content]}
          day: {quiet_hours: {from: "16:00", to: "18:00"}, on_limit: {defer: 2h}}
        """,
        *(f"{{send: {{text: text {number}}}, expect: deferred, later: sent}}" for number in range(110)),
    )


def test_a_declared_field_of_that_name_keeps_its_meaning(tmp_path):
    passes(
        tmp_path,
        """
        version: 1
        upstreams: {sms: {provider: twilio, fields: {content: body.Kind}}}
        policies: {same: {quota: {max: 1, window: 1d}, per: content}}
        """,
        "{send: {text: a}, expect: sent}",
        "{send: {text: b}, expect: rejected}",
        "{send: {text: b, fields: {content: news}}, expect: sent}",
    )


async def test_a_recording_keeps_equal_texts_equal_and_holds_none(rig_on_each_store, tmp_path):
    rig = rig_on_each_store
    await rig.start(f"record: traffic.jsonl\n{once('person')}")
    live = [
        (await rig.push("ann", text=text)).status for text in ("private one", "private two", "private one")
    ]
    await rig.stop()

    arguments = [str(tmp_path / "sendgate.yaml"), str(tmp_path / "traffic.jsonl"), "--json"]
    output = (
        await asyncio.to_thread(CliRunner().invoke, replay, arguments, env={"SANDBOX": "http://127.0.0.1:9"})
    ).output
    assert (
        [json.loads(line)["status"] for line in output.splitlines()] == live == ["sent", "sent", "rejected"]
    )
    assert not any(b"private" in file.read_bytes() for file in tmp_path.iterdir() if file.is_file())


async def test_a_text_follows_an_address_to_its_person_until_they_are_erased(rig_on_each_store):
    rig = await rig_on_each_store.start(once("person"))
    text = {"number": ANN, "from_number": BOB, "content": "Hello"}
    assert (
        await rig.request("POST", "/imessage/api/send-message", headers=HEADERS, json=text)
    ).status == "sent"
    user = {"identity": {"external_id": "ann"}, "subscriptions": [sms(ANN)]}
    await rig.request("POST", f"/push/apps/{APP}/users", headers=AUTH, json=user)
    assert (await rig.push("ann", text="Hello")).policy == "same"
    await rig.gateway.erasure.erase(ANN)
    assert (await rig.push("ann", text="Hello")).policy is None
    assert (
        await rig.request("POST", "/imessage/api/send-message", headers=HEADERS, json=text)
    ).status == "sent"


def test_what_cannot_work_is_reported(tmp_path):
    def checked(policy):
        upstream = (
            "{provider: generic, url: 'https://a.example', generic: {routes: {POST /a: {operation: send}}}}"
        )
        return parse(
            f"version: 1\nupstreams: {{a: {upstream}}}\npolicies: {{p: {policy}}}", tmp_path / "s.yaml"
        )

    warnings = "\n".join(checked("{match: {content: Hello}, deny: x}").warnings)
    assert "it is a hash" in warnings and "not enforced on `a`" in warnings
    with pytest.raises(ConfigError, match="which text it answers"):
        checked("{follow_up: {max: 1}, per: content}")
