"""Trial requests."""

import json

import pytest

from gateway.clock import rfc3339
from tests.support.api import CAPPED, SENDBLUE_KEYS, listed, marketing, post, promote
from tests.support.calls import push_request


async def explain(gate, campaign, *users, **fields):
    method, path, headers, body = push_request(*users, headers=marketing(campaign), **fields)
    line = {"upstream": "push", "method": method, "path": path, "headers": headers, "body": json.loads(body)}
    return await post(gate, "/api/explain", at="2026-03-08T07:00:00Z", **line)


async def test_it_charges_logs_and_sends_nothing(gate):
    for _ in range(3):
        verdict = await explain(gate, "spring", "ann")
        assert (verdict["status"], verdict["policy"], verdict["fields"]["class"]) == (
            "sent",
            None,
            "marketing",
        )
        assert [(p["name"], p["result"], p["used"], p["max"]) for p in verdict["policies"]] == [
            ("cap", "allow", 0, 1)
        ]
    assert await listed(gate) == [] and gate.sandbox.onesignal.counters["requests"] == 0
    assert await gate.metric("sendgate_policy_decisions_total") == 0
    assert (await promote(gate, "spring", "ann")).status == "sent"


@pytest.mark.parametrize("campaign", ["spring", "patient", "strict"])
async def test_it_foretells_what_then_happens(gate, campaign):
    await promote(gate, "first", "ann")
    frees_at = (await promote(gate, "strict", "ann")).retry_at
    verdict, real = await explain(gate, campaign, "ann"), await promote(gate, campaign, "ann")
    assert (verdict["status"], verdict["policy"]) == (real.status, real.policy)
    assert verdict["policies"][0]["used"] == 1
    assert verdict["retry_at"] == rfc3339(frees_at)


@pytest.mark.parametrize("campaign", ["patient", "strict"])
async def test_it_names_those_who_would_be_trimmed(gate, campaign):
    await promote(gate, "first", "annabel")
    verdict = await explain(gate, campaign, "annabel", "bob", "cy")
    (part,) = verdict["trimmed"]
    assert (verdict["status"], verdict["recipient_count"]) == ("sent", 2)
    assert (part["policy"], part["recipients"]) == ("cap", ["external_id:ann…"])
    await promote(gate, campaign, "annabel", "bob", "cy")
    assert len(await listed(gate, status=part["status"])) == 1


async def test_it_reports_shadow_and_unenforced_policies_and_a_pause(rig):
    await rig.start(CAPPED + "  trial: {deny: not yet, shadow: true}\n")
    await post(rig, "/api/upstreams/push/pause")
    verdict = await explain(rig, "spring", included_segments=["All"])
    assert (verdict["status"], verdict["policy"], verdict["retry_at"]) == ("rejected", "push/paused", None)
    results = {each["name"]: each["result"] for each in verdict["policies"]}
    assert results == {"push/paused": "reject", "trial": "shadow", "cap": "unenforced"}


async def test_it_leaves_a_pool_its_turn(rig):
    await rig.start(CAPPED.replace('/sendblue"', '/sendblue", pool: ["+15555550100", "+15555550101"]'))
    body = {"number": "+14155550123", "content": "Hi"}
    verdict = await post(rig, "/api/explain", upstream="text", path="/api/send-message", body=body)
    real = await rig.request("POST", "/text/api/send-message", json=body, headers=SENDBLUE_KEYS)
    assert verdict["fields"]["line"] == real.json["from_number"]


@pytest.mark.parametrize(
    "body", ["To=%2B14155550123&From=%2B15555550100", {"To": "+14155550123", "From": "+15555550100"}]
)
async def test_a_form_is_given_as_text_or_as_an_object(rig, body):
    await rig.start('upstreams:\n  sms: {provider: twilio, url: "${SANDBOX}/twilio"}')
    path = f"/2010-04-01/Accounts/AC{'0' * 32}/Messages.json"
    verdict = await post(rig, "/api/explain", upstream="sms", path=path, body=body)
    assert verdict["recipients"] == ["+1…0123"]


@pytest.mark.parametrize(
    ("line", "code", "says"),
    [
        ({}, 400, "`upstream`"),
        ({"upstream": "psh", "path": "/"}, 400, "did you mean `push`"),
        ({"upstream": "push"}, 400, "`path`"),
        ({"upstream": "push", "webhook": {}}, 400, "webhook"),
        ({"upstream": "push", "path": "/", "headers": {"a": []}}, 400, "headers"),
        ({"upstream": "push", "path": "/notifications", "body": "{"}, 422, "would answer 400"),
    ],
)
async def test_a_bad_line_is_refused_with_its_cause(rig, line, code, says):
    assert says in (await post(await rig.start(CAPPED), "/api/explain", code, **line))["error"]


async def test_a_path_may_keep_the_upstreams_prefix(rig):
    await rig.start(CAPPED)
    verdict = await post(
        rig, "/api/explain", upstream="text", path="/text/api/send-message", body={"number": "+14155550123"}
    )
    assert verdict["fields"]["operation"] == "send"
