"""Each official SDK, over loopback, with only its base URL changed."""

from asyncio import to_thread
from datetime import UTC, datetime
from urllib.parse import parse_qsl, urlsplit
from uuid import uuid4

import customerio
import onesignal
import pytest
import sendblue_api
from onesignal import models
from onesignal.api.default_api import DefaultApi
from twilio.base.exceptions import TwilioRestException
from twilio.request_validator import RequestValidator
from twilio.rest import Client

APP = str(uuid4())
ANN, BOB, LINE = "+14155550123", "+14155550124", "+15555550100"


@pytest.fixture
def push(box):
    box.onesignal.settings.update(plan="unlimited", subscribers=500)
    configuration = onesignal.Configuration(
        host=f"{box.url}/onesignal", rest_api_key="k", organization_api_key="k"
    )
    with onesignal.ApiClient(configuration) as client:
        yield DefaultApi(client)


@pytest.fixture
def sms(box, monkeypatch):
    monkeypatch.delenv("TWILIO_REGION", raising=False)
    monkeypatch.delenv("TWILIO_EDGE", raising=False)
    client = Client("AC" + "0" * 32, "token")
    client.api.base_url = f"{box.url}/twilio"
    return client.messages


async def test_onesignal_creates_pages_and_cancels(box, push, clock):
    def create(**fields):
        contents = models.LanguageStringMap(en="Hi")
        message = models.Notification(app_id=APP, contents=contents, included_segments=["All"], **fields)
        return push.create_notification(message).id

    def scenario():
        later = create(send_after=datetime.fromtimestamp(clock() + 60, UTC))
        ids = [create() for _ in range(3)]
        assert [each.id for each in push.get_notifications(APP, limit=2, offset=1).notifications] == ids[
            1::-1
        ]
        walked, cursor = [], "2026-01-01T00:00:00.000Z"
        while (page := push.get_notifications(APP, limit=2, time_offset=cursor)).notifications:
            walked += [each.id for each in page.notifications]
            cursor = page.next_time_offset
        assert walked == [*ids, later]
        assert push.cancel_notification(APP, later).success
        assert push.get_notification(APP, later).canceled
        assert push.get_notification(APP, ids[0]).successful == 500

    await to_thread(scenario)
    assert box.onesignal.counters["delivered"] == 1_500


async def test_onesignal_reads_audiences_and_posts_events(box, push):
    def scenario():
        assert push.get_app(APP).messageable_players == 500
        assert push.get_segment(APP, push.get_segments(APP).segments[0].id).subscriber_count == 500
        estimate = models.EstimateNotificationRecipientsRequest(app_id=APP, included_segments=["All"])
        assert push.estimate_notification_recipients(estimate).count == 500
        event = models.CustomEvent(name="paid", external_id="ann")
        push.create_custom_events(APP, models.CustomEventsRequest(events=[event]))

    await to_thread(scenario)
    assert ([each.text for each in box.onesignal.events], box.onesignal.deliveries) == (["paid"], [])


async def test_onesignal_manages_users_and_subscriptions(push):
    def identity(**aliases):
        return models.IdentityObject(**aliases)

    def scenario():
        for name in ("a/nn", "bob"):
            push.create_user(APP, models.User(identity=identity(external_id=name)))
        body = models.SubscriptionBody(subscription=models.Subscription(type="SMS", token=ANN))
        id = push.create_subscription(APP, "external_id", "a/nn", body).subscription.id
        push.transfer_subscription(
            APP, id, models.TransferSubscriptionRequestBody(identity={"external_id": "bob"})
        )
        push.update_subscription(
            APP, id, models.SubscriptionBody(subscription=models.Subscription(enabled=False))
        )
        push.create_alias(APP, "external_id", "bob", models.UserIdentityBody(identity=identity(crm="7")))
        assert [(each.token, each.enabled) for each in push.get_user(APP, "crm", "7").subscriptions] == [
            (ANN, False)
        ]
        assert push.get_user(APP, "external_id", "a/nn").subscriptions == []
        push.delete_subscription(APP, id)
        push.delete_user(APP, "crm", "7")
        with pytest.raises(onesignal.ApiException) as error:
            push.get_user(APP, "external_id", "bob")
        assert error.value.status == 404

    await to_thread(scenario)


async def test_sendblue_sends_looks_up_and_opts_out(box):
    url = f"{box.url}/sendblue"
    async with sendblue_api.AsyncSendblueAPI(api_key="id", api_secret="secret", base_url=url) as client:
        sent = await client.messages.send(number=ANN, content="Hi")
        assert (sent.status, sent.from_number) == ("QUEUED", LINE)
        assert (await client.messages.get_status(handle=sent.message_handle)).status == "DELIVERED"
        assert (await client.messages.retrieve(sent.message_handle)).data.content == "Hi"
        await client.groups.send_message(from_number=LINE, numbers=[ANN, BOB], content="Hi all")
        await client.send_carousel.send(from_number=LINE, number=BOB, media_urls=["a.png", "b.png"])
        assert [each.content for each in (await client.messages.list(number=ANN)).data] == ["Hi"]
        assert (await client.lookups.lookup_number(number=ANN)).service == "iMessage"
        await client.contacts.opt_out(number=ANN)
        with pytest.raises(sendblue_api.BadRequestError, match="OPTED_OUT"):
            await client.messages.send(number=ANN, content="Hi")
    assert [each.recipients for each in box.sendblue.deliveries] == [(ANN,), (ANN, BOB), (BOB,)]


async def test_customerio_retries_duplicate_a_send_but_not_a_keyed_event(tls_box):
    standin = tls_box.customerio
    app = customerio.APIClient("key", url=f"{tls_box.url}/customerio")
    port = urlsplit(tls_box.url).port
    track = customerio.CustomerIO("site", "key", host="127.0.0.1", port=port, url_prefix="/customerio/api/v1")
    email = customerio.SendEmailRequest(
        transactional_message_id=1, to="ann@example.com", identifiers={"id": 7}
    )

    standin.faults.script("error_after", None, times=2)
    assert (await to_thread(app.send_email, email))["delivery_id"]
    await to_thread(track.track, "a/nn", "paid", id="01ARZ3NDEKTSV4RRFFQ69G5FAV")
    assert (len(standin.requests), len(standin.deliveries)) == (4, 2)
    assert [each.recipients for each in standin.events] == [("a/nn",)]


async def test_twilio_creates_pages_and_cancels(box, sms, clock):
    def scenario():
        sids = [sms.create(to=ANN, from_=LINE, body="Hi", media_url=["a", "b"]).sid for _ in range(3)]
        assert [each.sid for each in sms.list(to=ANN, page_size=2)] == sids[::-1]
        fetched = sms(sids[0]).fetch()
        assert (fetched.status, fetched.num_media, fetched.date_sent.timestamp()) == (
            "delivered",
            "2",
            clock(),
        )
        due = datetime.fromtimestamp(clock() + 3600, UTC)
        later = sms.create(to=BOB, messaging_service_sid="MG1", body="Hi", send_at=due, schedule_type="fixed")
        assert (later.status, later.from_) == ("scheduled", None)
        assert sms(later.sid).update(status="canceled").status == "canceled"

    await to_thread(scenario)
    clock.advance(7200)
    assert len(box.twilio.deliveries) == 3


async def test_twilio_validates_our_webhooks_and_reads_an_opt_out(box, sms):
    box.twilio.settings.webhook_url = "https://app.example/sms?tenant=1"
    sid = (await to_thread(sms.create, to=ANN, from_=LINE, body="Hi")).sid
    for webhook in (box.twilio.status_webhook(sid, "failed", 30007), box.twilio.receive(ANN, LINE, "stop")):
        signed = webhook.url, dict(parse_qsl(webhook.body.decode())), webhook.headers["X-Twilio-Signature"]
        assert RequestValidator("sandbox-secret").validate(*signed)
        assert not RequestValidator("another").validate(*signed)
    with pytest.raises(TwilioRestException) as error:
        await to_thread(sms.create, to=ANN, from_=LINE, body="Hi")
    assert error.value.code == 21610
