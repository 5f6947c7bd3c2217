import json
import re
from asyncio import to_thread
from pathlib import Path
from uuid import uuid4

import onesignal
import pytest
from onesignal import models
from onesignal.api.default_api import DefaultApi

from gateway.clock import DAY, MINUTE, SECOND
from gateway.providers.onesignal import export
from tests.support.calls import APP
from tests.support.onesignal import (
    ANN,
    ANNS_EMAIL,
    USERS,
    call,
    create_user,
    email,
    phone,
    policy,
    sms,
    start,
    stream,
    update,
    volume,
)
from tests.support.texting import text as imessage
from tests.support.virtual import virtual

CAP = """\
  imessage: {provider: sendblue, url: "${SANDBOX}/sendblue"}
policies:
  cap: {quota: {max: 3, window: 24h}, per: person}
"""
CONSENT = {"Sendgate-Consent": "web form, 4 March"}
TEMPLATE = Path(__file__).parents[2] / "policies/onesignal/event-stream.json"


async def subscriptions(world, address):
    dossier = await world.gateway.lookup.look_up(address, lambda upstream: None)
    return [each for _, user in dossier.users for each in user.subscriptions]


async def text(world, number=ANN):
    return await world.push(include_phone_numbers=[number])


async def load(world, **row):
    await world.gateway.learning.learn(world.gateway.upstreams["push"], APP, export.facts_from_row(row, "US"))


@virtual
async def test_a_person_spans_channels_and_providers_and_keeps_earlier_counts(world):
    await start(world, more=CAP)
    assert (await imessage(world, "(415) 555-0123")).status == "sent"
    assert (await world.push("ann")).status == "sent"
    device, _, _ = await create_user(world, "ann", phone(), sms(), email())
    assert (await world.push(email_to=["Ann@Example.com"])).status == "sent"
    refused = [
        await text(world),
        await imessage(world, ANN),
        await world.push(include_subscription_ids=[device]),
    ]
    assert [answer.policy for answer in refused] == ["cap"] * 3
    assert (await world.push("bob")).status == "sent"


@virtual
async def test_two_people_become_one_when_a_user_gains_the_number_of_the_other(world):
    await start(world, more=CAP)
    other_app = {"identity": {"external_id": "a-1"}, "subscriptions": [sms(), email()]}
    await call(world, "POST", f"/apps/{uuid4()}/users", other_app)
    await create_user(world, "ann", phone())
    await world.push("ann"), await world.push(email_to=[ANNS_EMAIL]), await imessage(world, ANN)
    await call(world, "POST", f"{USERS}/by/external_id/ann/subscriptions", {"subscription": sms()})
    assert (await world.push("ann")).policy == (await world.push(email_to=[ANNS_EMAIL])).policy == "cap"


@virtual
async def test_a_transferred_subscription_counts_for_its_new_owner_only(world):
    await start(world, more=CAP)
    (number,) = await create_user(world, "ann", sms())
    await create_user(world, "bob", phone())
    for _ in range(3):
        await text(world)
    await call(
        world, "PATCH", f"/apps/{APP}/subscriptions/{number}/owner", {"identity": {"external_id": "bob"}}
    )
    assert (await world.push("ann")).policy == "cap"
    assert [(await text(world)).status for _ in range(3)] == ["sent"] * 3
    assert (await world.push("bob")).policy == "cap"
    assert not await subscriptions(world, "ann")


@virtual
async def test_what_an_anonymous_device_was_sent_follows_it_when_it_logs_in(world):
    await start(world, more=CAP)
    device = (await call(world, "POST", USERS, {"subscriptions": [phone()]})).json["subscriptions"][0]["id"]
    for _ in range(3):
        await world.push(include_subscription_ids=[device])
    await create_user(world, "ann", email())
    await call(
        world, "PATCH", f"/apps/{APP}/subscriptions/{device}/owner", {"identity": {"external_id": "ann"}}
    )
    assert (await world.push("ann")).policy == "cap"


@virtual
async def test_deletions_and_new_aliases_are_followed(world):
    await start(world)
    first, second = await create_user(world, "ann", phone(), phone())
    await call(world, "PATCH", f"{USERS}/by/external_id/ann/identity", {"identity": {"crm": "7"}})
    await call(world, "DELETE", f"/apps/{APP}/subscriptions/{first}")
    assert [each.id for each in await subscriptions(world, "crm:7")] == [f"subscription:{second}"]
    await call(world, "DELETE", f"{USERS}/by/crm/7/identity/external_id")
    assert not await subscriptions(world, "ann")
    assert await subscriptions(world, second)
    await call(world, "DELETE", f"{USERS}/by/crm/7")
    assert not await subscriptions(world, second)


@virtual
async def test_a_call_that_fails_teaches_nothing(world):
    await start(world)
    answer = await call(
        world, "POST", f"{USERS}/by/external_id/nobody/subscriptions", {"subscription": sms()}
    )
    assert answer.code == 404
    assert not await subscriptions(world, ANN)


@virtual
async def test_the_twenty_first_subscription_evicts_the_least_active_but_spares_three_emails(world):
    await start(world)
    emails = [email(f"ann{n}@example.com", last_active=100 + n) for n in range(3)]
    ids = await create_user(world, "ann", *emails, *(phone(last_active=300 - n) for n in range(17)))
    await call(world, "POST", f"{USERS}/by/external_id/ann/subscriptions", {"subscription": sms()})
    theirs = {
        f"subscription:{each.id}"
        for each in world.onesignal.app(APP).directory.user("external_id", "ann").subscriptions
    }
    assert {each.id for each in await subscriptions(world, "ann")} == theirs
    assert [each.id for each in await subscriptions(world, ids[-1])] == [f"subscription:{ids[-1]}"]
    await world.push("ann")
    assert await volume(world) == 16


@virtual
async def test_unsubscribed_addresses_are_trimmed_except_email_that_includes_them(world):
    await start(world)
    await create_user(world, "ann", email(enabled=False))
    both = [ANNS_EMAIL, "bob@example.com"]
    assert (await world.push(email_to=both)).headers["Sendgate-Trimmed"] == "1"
    assert world.onesignal.deliveries[-1].body["email_to"] == ["bob@example.com"]
    assert (await world.push(email_to=[ANNS_EMAIL])).policy == "opt-out"
    await world.push(email_to=both, include_unsubscribed=True)
    assert world.onesignal.deliveries[-1].body["email_to"] == both


@virtual
async def test_a_device_is_trimmed_for_a_day_since_it_may_come_back_unseen(world):
    await start(world)
    (device,) = await create_user(world, "ann", phone())
    await stream(world, "message.push.unsubscribed", device)
    assert (await world.push(include_subscription_ids=[device])).code == 403
    await world.sleep(DAY)
    assert (await world.push(include_subscription_ids=[device])).status == "sent"


@virtual
async def test_a_user_is_never_suppressed_on_invalid_aliases(world):
    await start(world)
    body = {"identity": {"external_id": "ann"}, "subscriptions": [phone(), phone(enabled=False)]}
    world.onesignal.handle("POST", USERS, {"Authorization": "Key k"}, json.dumps(body).encode())
    for _ in range(2):
        answer = await world.push("ann")
        assert (answer.status, answer.json["errors"]) == (
            "sent",
            {"invalid_aliases": {"external_id": ["ann"]}},
        )


@virtual
async def test_a_late_event_does_not_undo_a_newer_status(world):
    await start(world)
    (address,) = await create_user(world, "ann", email())
    await world.sleep(MINUTE)
    await update(world, address, {"enabled": True})
    await stream(world, "message.email.unsubscribed", address, at=world.clock.now() - 30 * SECOND)
    assert (await world.push(email_to=[ANNS_EMAIL])).status == "sent"
    await stream(world, "message.email.reported_as_spam", address)
    assert (await world.push(email_to=[ANNS_EMAIL])).code == 403


@virtual
async def test_subscribing_again_after_a_stop_needs_consent_however_it_is_asked(world):
    await start(world)
    number, address = await create_user(world, "ann", sms(), email(enabled=False))
    await stream(world, "message.sms.unsubscribed", number)
    attempts = [
        await update(world, number, {"enabled": True}),
        await update(world, number.upper(), {"notification_types": "1"}),
        await call(
            world,
            "PATCH",
            f"/apps/{APP}/subscriptions_by_token/SMS/%2B14155550123",
            {"subscription": {"enabled": True}},
        ),
        await call(world, "POST", USERS, {"subscriptions": [sms("415 555 0123", enabled=True)]}),
        await call(world, "PUT", f"/players/{number}", {"app_id": APP, "notification_types": 1}),
    ]
    assert [(answer.code, answer.policy) for answer in attempts] == [(403, "consent")] * 5
    assert (await update(world, address, {"enabled": True})).status == "sent"
    assert (await text(world)).code == 403

    failed = await update(
        world, number, {"enabled": True, "last_active": "?"}, **{"Sendgate-Consent": "void"}
    )
    assert (failed.code, (await text(world)).code) == (400, 403)
    assert (await update(world, number, {"enabled": True}, **CONSENT)).status == "sent"
    assert (await text(world)).status == "sent"
    dossier = await world.gateway.lookup.look_up(ANN, lambda upstream: None)
    assert [each.text for given in dossier.consents.values() for each in given] == ["web form, 4 March"]


@virtual
async def test_deleting_and_adding_a_number_does_not_shake_off_its_stop(world):
    await start(world)
    (number,) = await create_user(world, "ann", sms())
    await update(world, number, {"enabled": False})
    assert await create_user(world, "ann", sms()) == [number]  # an upsert leaves the status alone
    await call(world, "DELETE", f"/apps/{APP}/subscriptions/{number}")
    again = {"identity": {"external_id": "ann"}, "subscriptions": [sms()]}
    assert (await call(world, "POST", USERS, again)).policy == "consent"
    assert (await call(world, "POST", USERS, again, **CONSENT)).status == "sent"
    assert (await text(world)).status == "sent"


@virtual
async def test_a_double_opt_in_can_be_confirmed_without_the_header(world):
    await start(world)
    (number,) = await create_user(world, "ann", sms(notification_types=-98))
    assert (await text(world)).code == 403
    assert (await update(world, number, {"enabled": True})).status == "sent"
    assert (await text(world)).status == "sent"


@virtual
async def test_an_export_joins_a_stop_to_its_number_and_does_not_lift_it(world):
    await start(world)
    number, user = str(uuid4()), str(uuid4())
    await stream(world, "message.sms.unsubscribed", number, onesignal_id=user)
    await load(
        world, id=number, identifier=ANN, device_type="14", invalid_identifier="f", external_user_id="ann"
    )
    assert (await text(world)).code == 403
    assert [each.standing for each in await subscriptions(world, "ann")] == ["unsubscribed"]


@virtual
async def test_a_newer_export_replaces_an_older_one(world):
    await start(world)
    row = {"id": str(uuid4()), "identifier": ANN, "device_type": "14"}
    for is_invalid, code in (("t", 403), ("f", 200), ("t", 403)):
        await load(world, **row, invalid_identifier=is_invalid)
        assert (await text(world)).code == code


async def test_the_shipped_template_is_understood_and_needs_the_secret(rig):
    await rig.start(policy("subscribers: 1000, webhook: {secret: a-long-shared-secret}"))
    values = {"kind": "message.push.unsubscribed", "id": "1", "app_id": APP, "timestamp": "1700000000"}
    values |= {"subscription_id": str(uuid4()), "subscription_device_type": "Chrome", "external_id": "ann"}
    body = re.sub(r"{{ event\.(\w+) }}", lambda found: values.get(found[1], ""), TEMPLATE.read_text())
    for secret, code, listed in (
        ("wrong", 401, []),
        ("a-long-shared-secret", 200, [("web_push", "unsubscribed")]),
    ):
        headers = {"Authorization": f"Bearer {secret}"}
        assert (
            await rig.request("POST", "/_sendgate/webhooks/push", data=body, headers=headers)
        ).code == code
        person = (await rig.admin("GET", "/api/people/ann")).json
        assert [(each["type"], each["status"]) for each in person["subscriptions"]] == listed


async def test_the_official_sdk_manages_users_through_the_gateway(rig_on_each_store):
    rig = rig_on_each_store
    rig.sandbox.onesignal.settings.update(plan="unlimited")
    await rig.start(policy("subscribers: 1000, policies: {writes-per-user: {enabled: false}}"))

    def body(**fields):
        return models.SubscriptionBody(subscription=models.Subscription(**fields))

    def scenario():
        with onesignal.ApiClient(onesignal.Configuration(host=f"{rig.url}/push", rest_api_key="k")) as client:
            api = DefaultApi(client)
            kinds = {"iOSPush": "ab12", "ChromePush": "cd34", "Email": ANNS_EMAIL}
            own = [models.Subscription(type=kind, token=token) for kind, token in kinds.items()]
            api.create_user(
                APP, models.User(identity=models.IdentityObject(external_id="a/nn"), subscriptions=own)
            )
            number = api.create_subscription(
                APP, "external_id", "a/nn", body(type="SMS", token=ANN)
            ).subscription.id
            api.update_subscription(APP, number, body(enabled=False))
            with pytest.raises(onesignal.ApiException, match="Sendgate-Consent"):
                api.update_subscription(APP, number, body(enabled=True))
            client.set_default_header("Sendgate-Consent", "said so on the phone")
            api.update_subscription(APP, number, body(enabled=True))

    await to_thread(scenario)
    person = (await rig.admin("GET", "/api/people/a%2Fnn")).json
    assert {each["type"]: each["status"] for each in person["subscriptions"]} == dict.fromkeys(
        ("mobile_push", "web_push", "email", "sms"), "subscribed"
    )
    assert [(each["address"], each["evidence"]) for each in person["consents"]] == [
        (ANN, "said so on the phone")
    ]


@pytest.mark.parametrize("is_deleted", [False, True])
@virtual
async def test_moving_a_subscription_to_a_stopped_number_needs_consent(world, is_deleted):
    await start(world)
    (stopped,) = await create_user(world, "ann", sms())
    await update(world, stopped, {"enabled": False})
    assert (await update(world, stopped, {"token": ANN})).status == "sent"
    if is_deleted:
        await call(world, "DELETE", f"/apps/{APP}/subscriptions/{stopped}", {})
    (moving,) = await create_user(world, "bob", sms("+14155550188"))
    by_token = f"/apps/{APP}/subscriptions_by_token/SMS/%2B14155550188"
    attempts = [
        await update(world, moving, {"token": ANN}),
        await call(world, "PATCH", by_token, {"subscription": {"token": ANN}}),
        await call(world, "PATCH", by_token, {"subscription": {"token": ANN, "enabled": True}}),
        await call(world, "PUT", f"/players/{moving}", {"app_id": APP, "identifier": ANN}),
    ]
    assert [(answer.code, answer.policy) for answer in attempts] == [(403, "consent")] * 4
    assert (await text(world)).code == 403


@pytest.mark.parametrize(
    ("stopped", "other", "field"),
    [
        (sms(), sms("+14155550188"), "include_phone_numbers"),
        (email(), email() | {"token": "bob@example.com"}, "email_to"),
    ],
)
@virtual
async def test_a_status_carried_to_another_address_never_lifts_its_opt_out(world, stopped, other, field):
    await start(world)
    (gone,) = await create_user(world, "ann", stopped)
    await update(world, gone, {"enabled": False})
    await call(world, "DELETE", f"/apps/{APP}/subscriptions/{gone}", {})
    (moving,) = await create_user(world, "bob", other)
    assert (await update(world, moving, {"token": stopped["token"]}, **CONSENT)).status == "sent"
    assert (await world.push(**{field: [stopped["token"]]})).code == 403
    assert (await world.push(include_subscription_ids=[moving])).code == 403
    await update(world, moving, {"enabled": True}, **CONSENT)
    assert (await world.push(**{field: [stopped["token"]]})).status == "sent"
