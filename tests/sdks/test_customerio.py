"""Customer.io's Python SDK through a gateway. Over TLS its own retries are live."""

import asyncio
import ssl
from asyncio import to_thread
from urllib.parse import urlsplit

import pytest
from customerio import (
    APIClient,
    CustomerIO,
    CustomerIOException,
    SendEmailRequest,
    SendPushRequest,
    analytics,
)
from customerio.analytics.request import APIError

from gateway.clock import DAY, SECOND
from tests.support.rig import until

ANN = "ann@example.com"
UPSTREAMS = """
upstreams:
  app: &cio
    provider: customerio
    url: ${SANDBOX}/customerio
    plan: standard
    retry: {backoff: {fixed: 10ms}}
    webhook: {secret: sandbox-secret}
  track: {<<: *cio, prefix: /}
"""
CAP = "policies:\n  cap: {quota: {max: 1, window: 24h}, per: person, on_limit: %s}"
BEFORE = ["error_before", "html_before", "drop_before", "hang_before"]
AFTER = ["error_after", "html_after", "drop_after", "hang_after"]


def upstreams(fault):
    return UPSTREAMS.replace("plan:", "timeout: 2s\n    plan:") if fault.startswith("hang") else UPSTREAMS


def app(gateway, **options):
    return APIClient("key", url=f"{gateway.url}/app", **options)


def track(gateway):
    return CustomerIO("site", "key", host="127.0.0.1", port=urlsplit(gateway.url).port)


async def email(client, to=ANN, id=7, **fields):
    request = SendEmailRequest(transactional_message_id=1, to=to, identifiers={"id": id}, **fields)
    return await to_thread(client.send_email, request)


async def call(client, method, path, body=None):
    """The SDK has no methods for views and broadcasts."""
    return (await to_thread(client.send_request, method, client.url + path, body or {})).json()


async def test_the_real_command_carries_both_apis_over_tls(rig, serve, tls):
    gateway, standin = await serve(tls + UPSTREAMS).start(), rig.sandbox.customerio
    sent = [(await email(app(gateway)))["delivery_id"] for _ in range(2)]
    assert [each.id for each in standin.deliveries] == sent

    await to_thread(track(gateway).identify, "a/nn", email=ANN)
    await to_thread(track(gateway).track, "a/nn", "paid")
    event = {"type": "person", "action": "event", "identifiers": {"id": "7"}, "name": "left"}
    await to_thread(track(gateway).batch, [event])
    assert [(each.recipients, each.text) for each in standin.events] == [
        (("a/nn",), "paid"),
        (("7",), "left"),
    ]


@pytest.mark.parametrize("fault", BEFORE + AFTER)
async def test_the_sdks_retries_of_a_send_in_doubt_never_reach_the_provider(rig, tls, fault):
    await rig.start(tls + upstreams(fault))
    standin = rig.sandbox.customerio
    standin.faults.script(fault)
    with pytest.raises(CustomerIOException):
        await email(app(rig))
    assert await rig.metric("sendgate_requests_total", status="unknown") == 4
    assert (len(standin.requests), len(standin.deliveries)) == (1, fault in AFTER)


@pytest.mark.parametrize("fault", ["throttle", "unavailable"])
async def test_a_send_that_certainly_failed_is_retried_for_the_sdk(rig, tls, fault):
    await rig.start(tls + UPSTREAMS)
    rig.sandbox.customerio.faults.script(fault)
    sent = await email(app(rig))
    assert [each.id for each in rig.sandbox.customerio.deliveries] == [sent["delivery_id"]]


async def test_an_sdk_that_times_out_and_retries_gets_the_first_answer(rig, tls):
    await rig.start(tls + UPSTREAMS)
    standin = rig.sandbox.customerio
    standin.faults.latency = 2.5
    sent = await email(app(rig, timeout=1, retries=20))
    assert [each.id for each in standin.deliveries] == [sent["delivery_id"]]
    assert await rig.metric("sendgate_requests_total", status="replayed") >= 1


@pytest.mark.parametrize("fault", BEFORE + AFTER)
async def test_an_event_arrives_exactly_once_whatever_the_fault(rig, tls, fault):
    await rig.start(tls + upstreams(fault))
    standin = rig.sandbox.customerio
    standin.faults.script(fault)
    await to_thread(track(rig).track, "7", "paid")
    await until(lambda: len(standin.requests) == 2)
    assert (len(standin.events), standin.counters["replayed"]) == (1, fault in AFTER)


async def test_a_long_refusal_raises_without_a_sleep_or_a_retry(rig, tls):
    await rig.start(tls + UPSTREAMS + CAP % "reject")
    await email(app(rig))
    with pytest.raises(CustomerIOException, match=r"429: .*policy cap.*retry at"):
        await email(app(rig))
    assert await rig.metric("sendgate_requests_total", status="rejected") == 1


async def test_a_short_refusal_is_slept_through_and_then_passes(rig, tls):
    await rig.start(tls + UPSTREAMS + (CAP % "reject").replace("24h", "2s"))
    sent = await asyncio.gather(email(app(rig), subject="One"), email(app(rig), subject="Two"))
    first, second = rig.sandbox.customerio.deliveries
    assert {first.id, second.id} == {each["delivery_id"] for each in sent}


async def test_a_deferred_id_can_be_viewed_before_and_after_it_is_sent(rig, tls):
    await rig.start(tls + UPSTREAMS + CAP % "{defer: 48h}")
    client, standin = app(rig), rig.sandbox.customerio
    await email(client)
    path = f"/v1/messages/{(await email(client))['delivery_id']}"
    assert (await call(client, "GET", path))["message"]["sendgate_status"] == "deferred"
    with pytest.raises(CustomerIOException, match=r"404: .*it is deferred"):
        await call(client, "GET", f"{path}/archived_message")

    async def is_delivered():
        return "delivered" in (await call(client, "GET", path))["message"]["metrics"]

    rig.advance(DAY + SECOND)
    await until(is_delivered)
    assert (await call(client, "GET", path))["message"]["id"] == standin.deliveries[1].id


async def test_a_broadcast_is_trimmed_and_a_deferred_ones_id_can_be_viewed(rig):
    await rig.start(UPSTREAMS.replace("plan: standard", "") + CAP % "{defer: 48h}")
    client, standin, path = app(rig), rig.sandbox.customerio, "/v1/campaigns/1/triggers"
    standin.settings.plan = "unlimited"
    await email(client)
    await call(client, "POST", path, {"ids": [7, 8]})
    id = (await call(client, "POST", path, {"ids": [8]}))["id"]
    assert (await call(client, "GET", f"{path}/{id}"))["sendgate_status"] == "deferred"
    assert (await call(client, "GET", f"{path}/{id}/errors"))["errors"] == []
    assert [each.recipients for each in standin.deliveries] == [(ANN,), ("8",)]

    async def is_processed():
        return (await call(client, "GET", f"{path}/{id}")).get("processed")

    rig.advance(DAY + SECOND)
    await until(is_processed)
    await until(lambda: len(standin.deliveries) == 4)
    assert {each.recipients for each in standin.deliveries[2:]} == {("7",), ("8",)}
    assert await call(client, "GET", f"{path}/{id}/errors") == {"errors": [], "next": ""}


@pytest.mark.parametrize("order", [1, -1])
async def test_an_id_and_the_address_it_was_sent_to_are_one_person(rig, order):
    await rig.start(UPSTREAMS + CAP % "reject")
    client = app(rig)
    push = SendPushRequest(transactional_message_id=2, identifiers={"id": "7"})
    first, second = [lambda: email(client), lambda: to_thread(client.send_push, push)][::order]
    await first()
    with pytest.raises(CustomerIOException, match="policy cap"):
        await second()
    await email(client, "bob@example.com", 8)


@pytest.mark.parametrize("person", ["7", ANN])
async def test_a_signed_unsubscribe_stops_sends_until_they_subscribe_again(rig, tls, person):
    await rig.start(tls + UPSTREAMS)
    await to_thread(track(rig).identify, "7", email=ANN)
    client, box = app(rig), rig.sandbox

    async def post(webhook):
        options = {"headers": webhook.headers, "data": webhook.body, "ssl": trusted}
        return (await rig.request("POST", "/_sendgate/webhooks/app", **options)).code

    trusted = ssl.create_default_context(cafile=rig.path.with_name("ca.pem"))
    webhook = box.customerio.report(person)
    assert await post(webhook._replace(body=webhook.body + b" ")) == 401
    await email(client)

    assert await post(webhook) == 200
    with pytest.raises(CustomerIOException, match=r"403: .*opted out"):
        await email(client, send_to_unsubscribed=False)
    push = SendPushRequest(transactional_message_id=2, identifiers={"id": "7"}, send_to_unsubscribed=False)
    with pytest.raises(CustomerIOException, match=r"403: .*opted out"):
        await to_thread(client.send_push, push)
    await email(client, send_to_unsubscribed=True)
    await to_thread(client.send_email, {"transactional_message_id": 1, "to": ANN, "identifiers": {"id": 7}})

    await post(box.customerio.report(person, "subscribed"))
    await email(client, send_to_unsubscribed=False)
    assert len(box.customerio.deliveries) == 4


def pipelines(gateway, **options):
    return analytics.Client("write-key", host=f"{gateway.url}/app", **options)


async def test_the_pipelines_sdk_has_a_limit_of_its_own(rig, serve):
    gateway = await serve(UPSTREAMS).start()
    client = pipelines(gateway, sync_mode=True, gzip=True)
    await asyncio.gather(*(to_thread(client.track, str(n), "paid") for n in range(70)))
    assert len(rig.sandbox.customerio.events) == 70
    assert await gateway.metric("sendgate_policy_decisions_total", policy="app/pipelines") == 70
    assert await gateway.metric("sendgate_policy_decisions_total", policy="app/app-api") == 0


async def test_the_pipelines_sdk_understands_a_refusal(rig):
    await rig.start(UPSTREAMS + (CAP % "reject").replace("{quota", "{match: {operation: event}, quota"))
    client = pipelines(rig, sync_mode=True)
    await to_thread(client.track, "7", "paid")
    with pytest.raises(APIError, match=r"policy cap.*\(429\)"):
        await to_thread(client.track, "7", "paid")
    await to_thread(client.identify, "7", {"plan": "gold"})


@pytest.mark.parametrize("fault", ["error_after", "drop_before"])
async def test_a_batchs_events_arrive_exactly_once(rig, tls, fault):
    await rig.start(tls + UPSTREAMS)
    standin = rig.sandbox.customerio
    standin.faults.script(fault)
    event = {"type": "person", "action": "event", "identifiers": {"id": "7"}, "name": "paid"}
    await to_thread(track(rig).batch, [event, event])
    await until(lambda: len(standin.requests) == 2)
    assert len(standin.events) == 2
