"""Known clients, and credentials that the gateway holds."""

import base64
import json

import pytest

from gateway.clock import DAY, HOUR
from gateway.config import ConfigError, parse
from gateway.config.clients import remarks
from gateway.providers.credentials import Credentials, restated, secret_in
from tests.support.calls import APP, push_request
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
