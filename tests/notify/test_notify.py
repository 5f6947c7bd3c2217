"""Through a running gateway, to a receiver that verifies with the Standard Webhooks library."""

import asyncio
import json
from base64 import b64encode

import pytest
from aiohttp import web
from click.testing import CliRunner
from standardwebhooks import Webhook, WebhookVerificationError

from gateway.cli import main
from gateway.config import parse
from gateway.config.schema import schema
from tests.support.rig import policy_file, until

SECRET = "whsec_" + b64encode(b"0123456789abcdef0123456789abcdef").decode()
ANN = "+14155550101"


class App:
    def __init__(self):
        self.posts, self.status, self.headers, self.paths = [], 204, {}, []
        self.may_answer = asyncio.Event()
        self.may_answer.set()

    async def receive(self, request):
        self.paths.append(request.path_qs)
        self.posts.append((await request.read(), dict(request.headers)))
        status = self.status
        await self.may_answer.wait()
        return web.Response(status=status, headers=self.headers)

    async def events(self, count):
        await until(lambda: len(self.posts) >= count)
        return [Webhook(SECRET).verify(*post) for post in self.posts]


@pytest.fixture
async def app(aiohttp_server):
    app, routes = App(), web.Application()
    routes.router.add_route("*", "/{path:.*}", app.receive)
    app.url = str((await aiohttp_server(routes)).make_url("/hooks/?from=gateway"))
    yield app
    app.may_answer.set()


def file(app, on_limit="{defer: 2h}", secret=SECRET):
    return f"""
        notify: {{url: "{app.url}", secret: {secret}}}
        upstreams:
          push: {{provider: onesignal, url: "${{SANDBOX}}/onesignal"}}
          imessage: {{provider: sendblue, url: "${{SANDBOX}}/sendblue"}}
        policies:
          cap: {{quota: {{max: 1, window: 1s}}, per: recipient, on_limit: {on_limit}}}
        """.replace("window: 1s", "window: 1s" if "defer" in on_limit else "window: 1h")


async def text(rig, content="hello"):
    headers = {"sb-api-key-id": "id", "sb-api-secret-key": "secret"}
    body = {"number": ANN, "from_number": "+14155550100", "content": content}
    return await rig.request("POST", "/imessage/api/send-message", headers=headers, json=body)


async def is_drained(rig):
    return await rig.metric("sendgate_queued_notifications") == 0


async def test_a_deferred_messages_end_is_posted_as_the_api_shows_it(rig_on_each_store, app):
    rig = await rig_on_each_store.start(file(app))
    sent, deferred = await asyncio.gather(rig.push("ann"), rig.push("ann"))
    sent, deferred = (sent, deferred) if sent.status == "sent" else (deferred, sent)
    (event,) = await app.events(1)
    shown = (await rig.admin("GET", f"/api/messages/{deferred.id}")).json
    assert event == {"type": "message.sent", "timestamp": shown["updated_at"], "data": shown}
    await until(lambda: is_drained(rig))
    assert app.paths == ["/hooks/?from=gateway"]
    assert await rig.metric("sendgate_notifications_total", result="delivered") == 1


async def test_those_trimmed_or_dropped_are_posted_since_the_answer_read_as_success(rig, app):
    await rig.start(file(app, "drop"))
    await rig.push("ann")
    trimmed, dropped = await rig.push("ann", "bob"), await rig.push("bob")
    events = await app.events(2)
    assert {(e["type"], e["data"]["parent"] or e["data"]["id"]) for e in events} == {
        ("message.undeliverable", trimmed.id),
        ("message.undeliverable", dropped.id),
    }


async def test_what_a_caller_was_told_is_not_posted_but_an_operators_settling_is(rig, app):
    await rig.start(file(app, "reject"))
    rig.sandbox.sendblue.faults.script("drop_after")
    unknown = await text(rig)
    assert [unknown.status, (await text(rig, "again")).status] == ["unknown", "rejected"]
    await rig.admin("POST", f"/api/messages/{unknown.id}/settle", json={"sent": False})
    await app.events(1)
    await until(lambda: is_drained(rig))
    assert [(e["type"], e["data"]["id"]) for e in await app.events(1)] == [("message.failed", unknown.id)]


@pytest.mark.parametrize("key", [SECRET, b"plain-text!", "cGxhaW4gYmFzZTY0", b"cGxhaW4gYmFzZTY0"])
async def test_each_secret_of_a_rotation_verifies(rig, app, key):
    await rig.start(file(app, "drop", f'[{SECRET}, "plain-text!", cGxhaW4gYmFzZTY0]'))
    await rig.push("ann"), await rig.push("ann")
    await app.events(1)
    assert Webhook(key).verify(*app.posts[0])["type"] == "message.undeliverable"
    with pytest.raises(WebhookVerificationError):
        Webhook(b"another").verify(*app.posts[0])


async def test_a_post_cut_short_by_a_restart_goes_again_with_its_id_and_holds_up_no_send(rig, app):
    await rig.start(file(app, "drop"))
    app.may_answer.clear()
    await rig.push("ann"), await rig.push("ann")
    await app.events(1)
    assert (await rig.push("bob")).status == "sent"
    await rig.restart()
    app.may_answer.set()
    first, second = await app.events(2)
    assert first == second
    assert len({headers["webhook-id"] for _, headers in app.posts}) == 1


async def test_a_redirect_is_a_failure_and_a_person_erased_meanwhile_is_not_posted(rig_on_each_store, app):
    rig = await rig_on_each_store.start(file(app, "drop"))
    app.status, app.headers = 307, {"Location": "/elsewhere"}
    await text(rig), await text(rig)
    await until(lambda: rig.metric("sendgate_notifications_total", result="failed"))
    assert await rig.metric("sendgate_queued_notifications") == 1
    await rig.gateway.erasure.erase(ANN)
    app.status, before = 200, len(app.posts)
    await until(lambda: is_drained(rig))
    assert ANN.encode() in app.posts[0][0]
    later = [json.loads(body) for body, _ in app.posts[before:]]
    assert "message.undeliverable" in [event["type"] for event in later]
    assert ANN[2:] not in json.dumps(later)
    assert set(app.paths) == {"/hooks/?from=gateway"}


@pytest.mark.parametrize(
    ("notify", "said"),
    [
        (
            "{url: 'https://app.example/x9z', secret: abc}",
            "posted to https://app.example. Each is tried for 3 days",
        ),
        (
            "{url: 'https://app.example', secret: 'whsec_x9z!'}",
            "notify.secret: what follows `whsec_` must be",
        ),
        ("{url: 'https://app.example', secret: x9z, give_up_after: 31d}", "must be at most 30d"),
        ("{url: 'https://app.example'}", "`secret`"),
    ],
)
def test_check_says_what_it_means_and_shows_no_secret(tmp_path, notify, said):
    path = tmp_path / "sendgate.yaml"
    path.write_text(policy_file(f"notify: {notify}\nupstreams: {{push: {{provider: onesignal}}}}"))
    output = " ".join(CliRunner().invoke(main, ["check", str(path)]).output.split())
    assert said in output
    assert "x9z" not in output.replace(str(tmp_path), "")


def test_the_schemas_defaults_are_the_loaders(tmp_path):
    def loaded(**settings):
        notify = json.dumps({"url": "https://app.example", "secret": SECRET} | settings)
        text = policy_file(f"notify: {notify}\nupstreams: {{push: {{provider: onesignal}}}}")
        return parse(text, tmp_path / "sendgate.yaml").notify

    settings = schema()["$defs"]["notify"]["properties"]
    assert loaded(**{key: each["default"] for key, each in settings.items() if "default" in each}) == loaded()


async def test_a_lost_answer_that_a_look_up_settles_is_posted_once(rig, app):
    await rig.start(
        file(app, "reject").replace("provider: sendblue", "provider: sendblue, retry: {unknown: verify}")
    )
    rig.sandbox.sendblue.faults.script("drop_after")
    lost = await text(rig)
    await app.events(1)
    await until(lambda: is_drained(rig))
    assert [(e["type"], e["data"]["id"]) for e in await app.events(1)] == [("message.sent", lost.id)]
