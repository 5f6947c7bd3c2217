"""Conversations through a Sendblue upstream named `imessage`, on virtual time."""

import json

from gateway.wire import Headers, Request, Response

KEYS = {"sb-api-key-id": "id", "sb-api-secret-key": "secret", "Content-Type": "application/json"}
SECRET = "sandbox-secret"
LINES = [f"+1555555010{n}" for n in range(10)]
LINE, OTHER_LINE = LINES[:2]


def contact(n):
    return f"+1415{2_000_000 + n}"


ANN, BOB, CY = map(contact, range(3))


def upstream(plan="blue-ocean", **settings):
    """A whole policy file. JSON is YAML."""
    settings = {
        "provider": "sendblue",
        "url": "${SANDBOX}/sendblue",
        "webhook": {"secret": SECRET},
    } | settings
    given = {name: value for name, value in (settings | {"plan": plan}).items() if value}
    return f"upstreams:\n  imessage: {json.dumps(given)}\n"


def message(number, line=LINE, **fields):
    return {"number": number, "content": "Hello", **({"from_number": line} if line else {}), **fields}


async def call(world, path, body, method="POST"):
    return await world.request("imessage", method, path, KEYS, json.dumps(body).encode())


async def text(world, number, line=LINE, **fields):
    return await call(world, "/api/send-message", message(number, line, **fields))


async def statuses(world, *numbers, line=LINE):
    return [(await text(world, number, line)).status for number in numbers]


async def deliver(world, webhook):
    async def relay(url, request):
        return Response(200, Headers(), b"")

    request = Request("POST", "", "", Headers(webhook.headers), webhook.body)
    answer = await world.gateway.webhooks.receive(world.gateway.upstreams["imessage"], request, "", relay)
    assert answer.status == 200


async def reply(world, number, line=LINE, content="Hi", group_id=""):
    webhook = world.sendblue.receive(number, line, content, group_id)
    await deliver(world, webhook)
    return webhook
