"""Known clients, and credentials that the gateway holds."""

import base64
import json
from itertools import product

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from gateway.clock import DAY, HOUR
from gateway.config import ConfigError, parse
from gateway.config.clients import remarks
from gateway.providers import adapter_for
from gateway.providers.base import Settings
from gateway.providers.credentials import Credentials, restated, secret_in
from tests.providers.samples import ACCOUNT, SAMPLES, request
from tests.support.calls import APP, push_request
from tests.support.rig import policy_file
from tests.support.virtual import virtual

HELD = "credentials: {secret: real-key}"


def file(upstream=HELD, policies="{}", shop="shop-token", blog="upstreams: push"):
    return f"""
        clients:
          shop: {{token: {shop}}}
          blog: {{token: blog-token, {blog}}}
        upstreams:
          push: {{provider: onesignal, url: "${{SANDBOX}}/onesignal", {upstream}}}
          sms: {{provider: sendblue, url: "${{SANDBOX}}/sendblue"}}
        policies: {policies}
    """


DAILY = "{daily: {quota: {max: 1, window: 24h}, per: person, on_limit: {defer: 3d}}}"


def key(token):
    return {"Authorization": f"Key {token}"}


def basic(pair):
    return "Basic " + base64.b64encode(pair.encode()).decode()


@pytest.mark.parametrize(
    ("given", "held", "sent"),
    [
        ("token", Credentials("real"), "real"),
        ("Bearer token", Credentials("real", "id"), "Bearer real"),
        ("Basic token", Credentials("real"), "Basic real"),
        (basic("sid:token"), Credentials("real"), basic("sid:real")),
        (basic("sid:token"), Credentials("real", "id"), basic("id:real")),
        (basic("token:"), Credentials("real"), basic("real:")),
        (basic("token:token"), Credentials("real"), basic("real:real")),
    ],
)
def test_a_secret_is_replaced_in_the_form_that_the_client_chose(given, held, sent):
    assert (secret_in(given), restated(given, held)) == ("token", sent)


@virtual
async def test_only_a_token_gets_in_and_a_stranger_is_charged_nothing(world):
    await world.start(file(policies="{one: {quota: {max: 1, window: 1h, count: requests}}}"))
    for wrong in ("real-key", "shop-toke", ""):
        assert (await world.push("a", headers=key(wrong))).code == 401
    assert (await world.push("a", headers=key("shop-token"))).status == "sent"
    assert [request.headers["Authorization"] for request in world.onesignal.requests] == ["Key real-key"]
    assert (await world.request("sms", "GET", "/api/lines", {"Sendgate-Token": "blog-token"})).code == 403


@virtual
async def test_a_client_that_brings_the_credential_gives_its_token_apart_and_it_goes_no_further(world):
    await world.start(file(upstream=""))
    assert (await world.push("a")).code == 401
    assert (await world.push("a", headers=key("shop-token") | {"Sendgate-Token": "shop-token"})).code == 401
    assert (await world.push("a", headers={"Sendgate-Token": "shop-token"})).status == "sent"
    (request,) = world.onesignal.requests
    assert "shop-token" not in str(request.headers)


@virtual
async def test_nothing_stored_holds_a_secret_and_a_reload_rotates_both(world):
    await world.start(file(policies=DAILY))
    await world.push("a", headers=key("shop-token"))
    deferred = await world.push("a", key="k", headers=key("shop-token"))
    stored = await world.gateway.store.transact(lambda tx: world.gateway.journal.request(tx, deferred.id))
    assert stored.headers["Authorization"] == "Key withheld"

    await world.reload(file("credentials: {secret: next-key}", DAILY, shop="[new-token]"))
    assert (await world.push("a", key="k", headers=key("shop-token"))).code == 401
    assert (await world.push("a", key="k", headers=key("new-token"))).status == "replayed"
    await world.sleep(DAY + HOUR)
    assert [request.headers["Authorization"] for request in world.onesignal.requests] == [
        "Key real-key",
        "Key next-key",
    ]


@pytest.mark.parametrize("views", ["own", "all"])
@virtual
async def test_a_client_can_view_cancel_and_replay_only_its_own_messages(world, views):
    await world.start(file(policies=DAILY, blog=f"views: {views}"))
    sent, deferred = [await world.push("a", key=name, headers=key("shop-token")) for name in "xy"]

    async def code(token, method, answer=None):
        path = f"/notifications/{answer.json['id']}" if answer else "/notifications"
        await world.sleep(1000)
        return (await world.request("push", method, f"{path}?app_id={APP}", key(token))).code

    seen = [await code("blog-token", "GET", answer) for answer in (sent, deferred, None)]
    assert seen == ([404, 404, 403] if views == "own" else [200] * 3)
    assert [await code("blog-token", "DELETE", answer) for answer in (sent, deferred)] == [404, 404]
    assert [await code("shop-token", "GET", sent), await code("shop-token", "DELETE", deferred)] == [200, 200]

    both = [await world.push("b", key="same", headers=key(f"{name}-token")) for name in ("shop", "blog")]
    await world.sleep(2 * DAY)
    assert [answer.status for answer in both] == ["sent", "deferred"]
    assert len(world.onesignal.deliveries) == 3


@pytest.mark.parametrize("is_named", [True, False])
@virtual
async def test_a_limit_can_be_kept_for_each_client(world, is_named):
    each = "{each: {quota: {max: 1, window: 1h, count: requests}, per: client}}"
    await world.start(
        file(policies=each) if is_named else f"upstreams: {{push: {{provider: onesignal}}}}\npolicies: {each}"
    )
    tokens = ["shop-token", "blog-token", "shop-token"]
    assert [(await world.push("a", headers=key(token))).code for token in tokens] == [200, 200, 429]


@virtual
async def test_a_file_that_declares_a_field_named_client_keeps_its_meaning(world):
    await world.start("""
        upstreams: {push: {provider: onesignal, fields: {client: body.data.client}}}
        policies: {each: {quota: {max: 1, window: 1h, count: requests}, per: client}}
    """)
    sends = [("one", {"client": "x"}), ("two", {"client": "x"}), ("one", {}), ("two", {})]
    assert [(await world.push("a", headers=key(k), data=data)).code for k, data in sends] == [
        200,
        429,
        200,
        429,
    ]


async def test_the_log_and_the_metrics_name_the_client_and_never_its_token(rig):
    await rig.start(file())
    for token in ("shop-token", "shop-token", "blog-token", "guess"):
        await rig.push("a", headers=key(token))
    listed = (await rig.admin("GET", "/api/messages?client=shop")).json["messages"]
    assert [message["client"] for message in listed] == ["shop", "shop"]
    assert await rig.metric("sendgate_requests_total", client="blog") == 1
    assert b"-token" not in (await rig.admin("GET", "/metrics")).body
    method, path, _, body = push_request("a")
    line = {"upstream": "push", "method": method, "path": path, "body": json.loads(body), "client": "shp"}
    assert "shop" in (await rig.admin("POST", "/api/explain", json=line)).json["error"]


def test_an_open_proxy_is_remarked_on_and_may_not_hold_credentials(tmp_path):
    def load(upstream, more=""):
        text = (
            f"version: 1\nlisten: ':8080'\nupstreams: {{push: {{provider: onesignal, {upstream}}}}}\n{more}"
        )
        return parse(text, tmp_path / "sendgate.yaml", {})

    assert (len(remarks(load(""))), load("").warnings) == (1, ())
    assert not remarks(load(HELD, "clients: {shop: {token: abc}}"))
    with pytest.raises(ConfigError, match="add `clients`"):
        load(HELD)
    for clients, error in [
        ("{a: {token: s3cret}, b: {token: s3cret}}", "same token"),
        ("{a: {token: s3 cret}}", "token"),
    ]:
        with pytest.raises(ConfigError, match=error) as raised:
            load("", f"clients: {clients}")
        assert "s3" not in str(raised.value)


def holding(provider):
    first = f"id: {ACCOUNT}, " * (provider in ("twilio", "sendblue"))
    return f"""
        clients: {{shop: {{token: shop-token}}, blog: {{token: blog-token}}}}
        upstreams:
          up: {{provider: {provider}, url: "${{SANDBOX}}/{provider}", credentials: {{{first}secret: real}}}}
    """


SHOP, BLOG = {"Sendgate-Token": "shop-token"}, {"Sendgate-Token": "blog-token"}
TWILIO = f"/2010-04-01/Accounts/{ACCOUNT}"
BY_ID = {
    "onesignal": [
        f"GET /api/v1/notifications/{{}}?app_id={APP}",
        f"DELETE /notifications/{{}}?app_id={APP}",
        "POST /notifications/{}/history",
        f"POST /notifications/{{}}/export_events?app_id={APP}",
        f"POST /apps/{APP}/notifications/{{}}/unsubscribe",
    ],
    "sendblue": [
        "GET /api/status?handle={}",
        "GET /api/message/{}",
        "GET /api/v2/messages/{}",
        "DELETE /api/message/{}",
        "POST /api/messages/{}/update-app-card",
    ],
    "customerio": ["GET /v1/messages/{}", "GET /v1/messages/{}/archived_message"],
    "twilio": [
        f"{method} {TWILIO}/{rest}.json"
        for method in ("GET", "POST", "DELETE")
        for rest in ("Messages/{}", "SMS/Messages/{}", "Messages/{}/Media", "Messages/{}/Feedback")
    ],
}


@pytest.mark.parametrize("sample", SAMPLES[:4], ids=lambda sample: sample.provider)
@virtual
async def test_no_route_that_takes_an_id_leads_to_another_clients_message(world, sample):
    await world.start(holding(sample.provider))
    send, standin = sample.send(), getattr(world, sample.provider)
    assert (
        await world.request("up", "POST", send.path, {**send.headers, **SHOP}, send.body)
    ).status == "sent"
    known_as = standin.deliveries[0].id
    spellings = {known_as, f"%{ord(known_as[0]):02x}{known_as[1:]}", known_as.swapcase()}
    for line, spelling in product(BY_ID[sample.provider], spellings):
        method, target = line.format(spelling).split()
        body = b"{}" * (method == "POST" and not sample.is_form)
        answer = await world.request("up", method, target, {**send.headers, **BLOG}, body)
        assert (line, spelling, answer.code, len(standin.requests)) == (line, spelling, 404, 1)
    assert (await world.request("up", "GET", sample.view_path.format(known_as), SHOP)).code == 200


@pytest.mark.parametrize(
    ("provider", "line"),
    [
        ("onesignal", f"GET /apps/{APP}"),
        ("onesignal", "GET /api/v1/apps/"),
        ("onesignal", f"POST /apps/{APP}/auth/tokens/1/rotate"),
        ("onesignal", f"GET /apps/{APP}/users/by/external_id/ann/inbox"),
        ("twilio", f"GET {TWILIO}.json"),
        ("twilio", f"GET {TWILIO}/Messages/../.."),
        ("twilio", "GET /2010-04-01/Accounts.json"),
        ("twilio", f"POST {TWILIO}/Keys.json"),
        ("twilio", "POST /v1/AuthTokens/Secondary"),
        ("twilio", f"GET {TWILIO}/Messages.json"),
        ("sendblue", "POST /v3/auth/tokens"),
        ("sendblue", "GET /api/account/webhooks"),
        ("sendblue", "GET /api/v2/messages"),
        ("customerio", "GET /v1/exports/1/download"),
        ("customerio", "TRACE /v1/send/email"),
    ],
)
@virtual
async def test_a_client_is_not_handed_the_accounts_keys_or_everybodys_messages(world, provider, line):
    await world.start(holding(provider))
    answer = await world.request("up", *line.split(), SHOP)
    assert (answer.code, answer.status, len(getattr(world, provider).requests)) == (403, "rejected", 0)


def test_customerios_newer_keys_go_as_bearer_tokens_as_its_sdk_would_send_them():
    adapter = adapter_for("customerio")(Settings())
    given = request("/v1/batch", headers={"Authorization": basic("token:")})
    sent = [adapter.with_credentials(given, Credentials(key)).headers for key in ("sk_eu_1", "write")]
    assert [each["Authorization"] for each in sent] == ["Bearer sk_eu_1", basic("write:")]


def test_a_match_on_a_client_that_cannot_call_is_warned_of(tmp_path):
    def warnings(match):
        text = policy_file(file(policies=f"{{p: {{match: {match}, deny: Not today}}}}"))
        return "".join(parse(text, tmp_path / "sendgate.yaml", {"SANDBOX": "http://127.0.0.1:9"}).warnings)

    assert "`shp` can never hold" in warnings("{client: shp}")
    assert "`blog` can never hold" in warnings("{client: blog, upstream: sms}")
    assert "never hold" not in warnings("{client: [shop, blog]}")


async def test_no_token_follows_a_redirect_or_a_relayed_webhook(rig):
    seen = []

    async def take(request):
        seen.append((request.path, request.headers.get("Authorization"), "-token" in str(request.headers)))
        if request.path == "/notifications":
            return web.Response(status=307, headers={"Location": "/moved"})
        return web.json_response({"id": "m1"})

    async with RawTestServer(take, host="127.0.0.1") as server:
        url = str(server.make_url("")).rstrip("/")
        await rig.start(f"""
            clients: {{shop: {{token: shop-token}}}}
            upstreams:
              push: {{provider: onesignal, url: "{url}", {HELD}}}
              sms: {{provider: sendblue, url: "{url}", {HELD}, webhook: {{secret: s, forward_to: "{url}/app"}}}}
        """)
        await rig.push("a", headers=key("shop-token") | SHOP)
        await rig.request(
            "POST", "/_sendgate/webhooks/sms", json={}, headers=SHOP | {"sb-signing-secret": "s"}
        )
    assert not any(has_token for _, _, has_token in seen)
    assert [each for each in seen if not each[0].startswith("/api/v2/lines/")] == [
        ("/notifications", "Key real-key", False),
        ("/moved", "Key real-key", False),
        ("/app", None, False),
    ]
