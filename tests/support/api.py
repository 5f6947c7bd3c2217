"""Calling the admin API. Every answer is held to the OpenAPI description on its way."""

import re

from jsonschema import Draft202012Validator

from gateway.admin.files import openapi
from gateway.clock import DAY, SECOND
from tests.support.rig import until

CAPPED = """
upstreams:
  push: {provider: onesignal, url: "${SANDBOX}/onesignal"}
  text: {provider: sendblue, url: "${SANDBOX}/sendblue"}
policies:
  cap:
    match: {class: marketing}
    quota: {max: 1, window: 24h}
    per: person
    on_limit: drop
    overrides:
      - {match: {campaign: patient}, on_limit: {defer: 48h}}
      - {match: {campaign: strict}, on_limit: reject}
"""
USERS = """
admin:
  listen: 127.0.0.1:0
  users:
    ola: {token: ola-token, role: operator}
    vic: {token: vic-token, role: viewer}
"""
SENDBLUE_KEYS = {"sb-api-key-id": "key-id", "sb-api-secret-key": "key-secret"}


def as_(user):
    return {"Authorization": f"Bearer {user}-token"}


def marketing(campaign):
    return {"Sendgate-Class": "marketing", "Sendgate-Campaign": campaign}


async def promote(rig, campaign, *users, **options):
    return await rig.push(*users, headers=marketing(campaign), **options)


async def text(rig, number, headers=None, content="Hello"):
    body = {"number": number, "from_number": "+15555550100", "content": content}
    return await rig.request(
        "POST", "/text/api/send-message", json=body, headers=SENDBLUE_KEYS | (headers or {})
    )


async def call(rig, method, path, expect=200, **options):
    answer = await rig.admin(method, path, **options)
    assert answer.code == expect, answer.body
    responses = _operation(method, path)["responses"]
    described = responses.get(str(expect)) or openapi()["components"]["responses"]["Error"]
    schema = described["content"]["application/json"]["schema"]
    Draft202012Validator(_exact(schema | {"components": openapi()["components"]})).validate(answer.json)
    return answer.json


async def get(rig, path, expect=200, **params):
    return await call(rig, "GET", path, expect, params=params)


async def post(rig, path, expect=200, /, **body):
    return await call(rig, "POST", path, expect, json=body)


async def listed(rig, **filters):
    """The ids on all pages."""
    page = await get(rig, "/api/messages", **filters)
    ids = [message["id"] for message in page["messages"]]
    return ids + (
        await listed(rig, **filters | {"cursor": page["next_cursor"]}) if page["next_cursor"] else []
    )


def _operation(method, path):
    paths = openapi()["paths"]
    fitting = (each for each in paths if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", each), path))
    return paths[path if path in paths else next(fitting)][method.lower()]


def _exact(schema):
    """An answer must have each property that is described, and no other."""
    if not isinstance(schema, dict):
        return schema
    exact = {key: _exact(value) for key, value in schema.items()}
    if "properties" in schema:
        exact = {"required": list(schema["properties"]), "additionalProperties": False} | exact
    return exact


async def hold_one(rig):
    """Under CAPPED: the provider's key changes to `new-key` while a message waits in the outbox."""
    for _ in range(2):
        await promote(rig, "patient", "ann")
    rig.sandbox.onesignal.settings.api_key = "new-key"
    rig.advance(DAY + SECOND)
    await until(lambda: rig.metric("sendgate_held_messages"))
