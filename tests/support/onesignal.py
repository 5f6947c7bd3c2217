"""A OneSignal app behind the gateway, for tests on virtual time."""

import json
import textwrap
from uuid import uuid4

from gateway.wire import Headers, Request
from tests.support.calls import APP, AUTH

KEYS = f"api_key: test-key, app_id: {APP}"
ANN, ANNS_EMAIL = "+14155550123", "ann@example.com"
USERS = f"/apps/{APP}/users"


def policy(settings="subscribers: 1000", more=""):
    push = f'provider: onesignal, url: "${{SANDBOX}}/onesignal", plan: paid, {settings}'
    return f"upstreams:\n  push: {{{push}}}\n{textwrap.dedent(more)}"


async def start(world, settings="subscribers: 1000", more="", **sandbox):
    await world.start(policy(settings, more))
    world.onesignal.settings.update(**{"plan": "paid", "subscribers": 1000} | sandbox)
    if "api_key" in settings:
        world.gateway.start_syncing()


async def call(world, method, path, body=None, **headers):
    content = b"" if body is None else json.dumps(body).encode()
    return await world.request("push", method, path, AUTH | headers, content)


async def everyone(world, **fields):
    return await world.push(**{"included_segments": ["All"]} | fields)


async def create_user(world, name, *subscriptions):
    """Returns the ids of all the user's subscriptions."""
    body = {"identity": {"external_id": name}, "subscriptions": subscriptions}
    answer = await call(world, "POST", USERS, body)
    assert answer.status == "sent", answer.body
    return [each["id"] for each in answer.json["subscriptions"]]


async def update(world, subscription, fields, **headers):
    path = f"/apps/{APP}/subscriptions/{subscription}"
    return await call(world, "PATCH", path, {"subscription": fields}, **headers)


def phone(**fields):
    return {"type": "iOSPush", "token": uuid4().hex, **fields}


def sms(number=ANN, **fields):
    return {"type": "SMS", "token": number, **fields}


def email(address=ANNS_EMAIL, **fields):
    return {"type": "Email", "token": address, **fields}


async def stream(world, kind, subscription, *, at=None, **fields):
    """An Event Streams event."""
    fields |= {"kind": kind, "id": str(uuid4()), "app_id": APP, "subscription_id": subscription}
    fields["timestamp"] = (at or world.clock.now()) // 1000
    body = json.dumps({f"event.{name}": value for name, value in fields.items()}).encode()
    route = world.gateway.upstreams["push"]
    await world.gateway.webhooks.record(
        route, route.adapter.read_webhook(Request("POST", "", "", Headers(), body))
    )


async def volume(world):
    """The deliveries that the gateway counts in the last 15 minutes."""
    return sum(each.used for each in (await world.gateway.usage.by_policy())["push/volume"])


def delivered(world):
    return sum(delivery.count for delivery in world.onesignal.deliveries)


def is_disabled(world):
    world.onesignal.catch_up()
    return world.onesignal.app(APP).disabled


def record_requests(world):
    """A list that grows with each request the gateway makes."""
    requests, send = [], world.send

    async def recording(upstream, request, **options):
        requests.append(request)
        return await send(upstream, request, **options)

    world.send = recording
    return requests
