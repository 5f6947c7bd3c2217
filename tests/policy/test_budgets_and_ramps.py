"""`count: segments`, `count: cost`, and a `max` that grows."""

import json
from urllib.parse import urlencode

import pytest

from gateway.clock import DAY, HOUR, SECOND
from gateway.config import ConfigError, parse
from gateway.config.describe import describe
from gateway.providers.facts import Contacted
from tests.support import texting
from tests.support.calls import APP, AUTH
from tests.support.rig import policy_file
from tests.support.texting import ANN, LINE, OTHER_LINE, contact
from tests.support.virtual import virtual

LONDON, KINGSTON = "+447400123456", "+18762101234"
PRICES = "{us: 0.1, JM: '0.25', NO: 1, default: 0.2}"


def file(quota, more="", prices=PRICES):
    return f"""
        upstreams:
          sms: {{provider: twilio, url: "${{SANDBOX}}/twilio", prices: {prices}}}
          push: {{provider: onesignal, url: "${{SANDBOX}}/onesignal", prices: {prices}}}
        policies:
          limit: {{quota: {{{quota}}}, {more}}}
    """


def twilio(to, text="Hi"):
    headers = {"Authorization": "Basic QUM6c2VjcmV0", "Content-Type": "application/x-www-form-urlencoded"}
    body = urlencode({"To": to, "From": LINE, "Body": text}).encode()
    return "POST", f"/2010-04-01/Accounts/AC{'0' * 32}/Messages.json", headers, body


async def sms(world, *numbers, text="Hi"):
    body = {"app_id": APP, "include_phone_numbers": numbers, "contents": {"en": "Hi", "es": text}}
    return await world.request("push", "POST", "/notifications", AUTH, json.dumps(body).encode())


async def test_money_adds_up_exactly_and_is_refunded(rig_on_each_store):
    rig = await rig_on_each_store.start(file("max: 0.3, count: cost, calendar: {every: month}"))

    async def send(to):
        method, path, headers, body = twilio(to)
        return await rig.request(method, f"/sms{path}", headers=headers, data=body)

    rig.sandbox.twilio.settings.api_key = "another"
    assert (await send(KINGSTON)).status == "failed"
    rig.sandbox.twilio.settings.api_key = "secret"
    answers = [
        await send(to) for to in (ANN, KINGSTON, ANN, ANN, ANN)
    ]  # in floats, three tenths are more than 0.3
    assert [answer.status for answer in answers] == ["sent", "rejected", "sent", "sent", "rejected"]
    assert "RateLimit" not in answers[0].headers
    (policy,) = (await rig.admin("GET", "/api/policies")).json["policies"]
    assert (policy["max"], policy["fullest"][0]["used"]) == (0.3, 0.3)


async def test_the_largest_budget_is_exact_to_its_last_millionth(rig_on_each_store):
    prices = "{GB: '999,999,998.999999', default: 0.000001}"
    rig = await rig_on_each_store.start(file("max: 999999999, count: cost, window: 1d", prices=prices))
    requests = [twilio(to) for to in (LONDON, ANN, ANN)]
    answers = [await rig.request(m, f"/sms{path}", headers=h, data=body) for m, path, h, body in requests]
    assert [answer.status for answer in answers] == ["sent", "sent", "rejected"]


@virtual
async def test_each_recipient_costs_their_own_countrys_price_for_each_segment(world):
    await world.start(file("max: 1.2, count: cost, window: 1h"))
    assert (await sms(world, ANN, KINGSTON, LONDON, text="x" * 161)).status == "sent"
    assert [(await sms(world, to)).status for to in (LONDON, ANN, ANN)] == ["rejected", "sent", "rejected"]


@virtual
async def test_a_budget_for_each_person_trims_those_who_are_over(world):
    await world.start(file("max: 0.4, count: cost, window: 1h", "per: person"))
    assert [(await sms(world, ANN, KINGSTON, LONDON)).headers.get("Sendgate-Trimmed") for _ in range(3)] == [
        None,
        "1",
        "2",
    ]


@virtual
async def test_segments_are_counted_as_a_carrier_would(world):
    await world.start(file("max: 5, count: segments, window: 1h"))
    texts = ["x" * 160, "x" * 161, "é漢" * 70, "漢" * 71]
    assert [(await world.request("sms", *twilio(ANN, text))).code for text in texts] == [201, 201, 429, 201]


@pytest.mark.parametrize(
    ("quota", "prices", "error"),
    [
        ("max: 1.5, window: 1h", PRICES, "not a whole number"),
        ("max: $500, count: cost, window: 1h", PRICES, "no currency"),
        ("max: {times: 2, of: subscribers}, count: cost, window: 1h", PRICES, "give an amount"),
        ("max: 5, count: cost, window: 1h", "{UK: 1}", "did you mean `GB`"),
        ("max: 5, count: cost, window: 1h", "{US: 0.00000001}", "six decimal places"),
        ("max: {from: 50, to: 10, over: 1d}, window: 1h", PRICES, "less than `to`"),
        ("max: {from: 10, to: 50}, window: 1h", PRICES, "needs `over`"),
    ],
)
def test_a_mistake_is_named(tmp_path, quota, prices, error):
    with pytest.raises(ConfigError, match=error):
        parse(
            policy_file(file(quota, prices=prices)),
            tmp_path / "sendgate.yaml",
            {"SANDBOX": "http://127.0.0.1:9"},
        )


def test_check_says_what_they_mean_and_where_prices_are_missing(tmp_path):
    text = """
        upstreams: {sms: {provider: twilio}}
        policies: {budget: {quota: {max: {from: 0.5, to: "1,200", over: 2w}, count: cost, window: 1d}}}
    """
    config = parse(policy_file(text), tmp_path / "sendgate.yaml", {})
    assert describe(config.policies[0]).startswith(
        "At most a cost of 0.5 in any 24 hours. That grows evenly to a cost of 1,200 over 14 days"
    )
    assert "not enforced on sms" in config.warnings[0]


WARM_UP = {"warm-up": {"quota": {"max": {"from": 2, "to": 6, "over": "4d"}, "window": "1h"}, "per": "line"}}


async def room(world, line=LINE):
    return (await texting.statuses(world, *map(contact, range(8)), line=line)).count("sent")


@virtual
async def test_a_ramp_starts_with_the_first_message_that_was_sent_or_imported(world):
    await world.start(texting.upstream(plan=""))
    upstream = world.gateway.upstreams["imessage"]
    await world.gateway.learning.learn(
        upstream, "", [Contacted(ANN, OTHER_LINE, world.clock.now() - 2 * DAY)]
    )
    await world.reload(texting.upstream(plan="", policies=WARM_UP))
    world.sendblue.settings.api_key = "another"
    assert await texting.statuses(world, ANN) == ["failed"]
    world.sendblue.settings.api_key = "secret"
    await world.sleep(DAY)
    assert [await room(world), await room(world, OTHER_LINE)] == [2, 5]
    await world.sleep(DAY + HOUR)
    await world.gateway.catalog.flush()
    assert sorted(count.max for count in (await world.gateway.usage.by_policy())["imessage/warm-up"]) == [
        3,
        6,
    ]


@virtual
async def test_a_deferred_message_leaves_when_the_ramp_has_grown(world):
    quota = {"max": {"from": 1, "to": 3, "over": "2h"}, "window": "30d"}
    await world.start(
        texting.upstream(
            plan="", policies={"slow": {"quota": quota, "per": "person", "on_limit": {"defer": "1d"}}}
        )
    )
    start = world.clock.now()
    await texting.statuses(world, ANN, ANN, ANN, ANN)
    await world.sleep(2 * DAY)
    assert [round(each.at * SECOND) - start for each in world.sendblue.deliveries] == [0, HOUR, 2 * HOUR]


@virtual
async def test_a_ramp_that_is_added_later_starts_from_the_lines_first_message(world):
    await world.start(texting.upstream(plan=""))
    await texting.text(world, ANN)
    await world.gateway.catalog.flush()
    await world.sleep(2 * DAY)
    await world.reload(texting.upstream(plan="", policies=WARM_UP))
    assert [await room(world), await room(world, OTHER_LINE)] == [4, 2]
