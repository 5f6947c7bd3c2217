"""Users and their roles, the audit log, pauses by name, and TLS."""

import json
import re
import ssl

import pytest
import trustme
from aiohttp import ClientConnectorCertificateError, web

from gateway.admin import audit, files, operator
from gateway.admin.files import openapi
from gateway.config import ConfigError, parse
from gateway.store.base import StoreUnavailable
from tests.support.api import CAPPED, USERS, as_, call, get, marketing, post, promote, text
from tests.support.rig import policy_file, until

OLA, VIC = as_("ola"), as_("vic")


async def entries(rig, *names):
    found = (await call(rig, "GET", "/api/audit", headers=VIC))["entries"]
    return [tuple(entry[name] for name in names) for entry in found]


async def test_a_viewer_changes_nothing_even_by_a_route_added_later(rig, monkeypatch):
    async def launch(request):
        return web.Response()

    shipped = files.routes()
    monkeypatch.setattr(files, "routes", lambda: [*shipped, web.put("/api/rockets/{who}/launch", launch)])
    await rig.start(USERS + CAPPED)
    for path, methods in openapi()["paths"].items():
        for method in methods:
            is_closed = path.startswith("/api/people") or (method != "get" and path != "/api/explain")
            answer = await rig.admin(method, re.sub(r"\{\w+\}", "push", path), headers=VIC)
            assert (answer.code == 403) == is_closed, path
    assert (await rig.admin("PUT", "/api/rockets/ann/launch", headers=VIC)).code == 403
    assert (await rig.admin("PUT", "/api/rockets/ann/launch", headers=OLA)).code == 200
    assert await entries(rig, "who", "action", "target") == [("ola", "launch", "rockets")]


async def test_a_viewer_learns_no_address(rig):
    await rig.start(USERS + CAPPED)
    path = f"/api/messages/{(await text(rig, '+14155550123')).id}"
    assert (await call(rig, "GET", path, headers=OLA))["recipients"] == ["+14155550123"]
    for each in (path, "/api/messages", "/api/messages.csv", "/api/policies", "/api/overview", "/metrics"):
        answer = await rig.admin("GET", each, headers=VIC)
        assert (answer.code, b"4155550123" in answer.body) == (200, False)


async def test_a_reload_revokes_a_user_even_if_it_also_moves_the_listener(rig):
    await rig.start(USERS + CAPPED)
    assert await call(rig, "GET", "/api/me", headers=OLA) == {"name": "ola", "role": "operator"}
    await rig.reload(USERS.replace("ola-token", "newer").replace("127.0.0.1:0", "127.0.0.2:0") + CAPPED)
    await call(rig, "GET", "/api/me", 401, headers=OLA)
    await call(rig, "GET", "/api/me", 401)
    ((action, detail),) = await entries(rig, "action", "detail")
    assert (action, detail.endswith("user ola")) == ("reload", True)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (USERS.replace("vic-token", "ola-token"), "`ola` has the same token"),
        (USERS + "clients: {shop: {token: vic-token}}\n", "the client `shop` has the same token"),
        (USERS.replace("viewer", "veiwer"), "did you mean `viewer`"),
        (USERS.replace("vic-token", '""'), "token"),
        (USERS.replace("vic:", "admin.token:"), "choose another"),
    ],
)
def test_users_that_cannot_be_told_apart_are_refused(text, problem, tmp_path):
    with pytest.raises(ConfigError, match=problem) as raised:
        parse(policy_file(text + CAPPED), tmp_path / "sendgate.yaml", {}, offline=True)
    assert "-token" not in str(raised.value)


async def test_every_action_is_recorded_with_who_and_why_and_outlasts_a_restart(rig_on_each_store):
    rig = await rig_on_each_store.start(USERS + CAPPED)
    _, one, two, three = [(await promote(rig, "spring", "ann")).id for _ in range(4)]
    for path, body in (
        ("upstreams/push/pause", {"reason": "Wrong link"}),
        ("upstreams/push/resume", None),
        (f"messages/{one}/retry", {"ignore_limits": True, "reason": "Asked for"}),
        ("messages/cancel", {"ids": [two, three, "none"], "reason": "Stale"}),
        ("messages/cancel", {"ids": [two]}),
    ):
        await call(rig, "POST", f"/api/{path}", headers=OLA, json=body)
    await call(rig, "POST", "/api/upstreams/pish/pause", 404, headers=OLA)
    await call(rig, "POST", "/api/upstreams/push/pause", 400, headers=OLA, json={"reason": ["x"]})
    await rig.restart()
    assert await entries(rig, "who", "action", "target", "reason", "outcome", "detail", "messages") == [
        ("ola", "cancel", "2 messages", "Stale", "done", None, [two, three]),
        ("ola", "retry", f"message {one}", "Asked for", "done", "ignoring the limits", [one]),
        ("ola", "resume", "upstream push", None, "done", None, []),
        ("ola", "pause", "upstream push", "Wrong link", "done", None, []),
    ]


async def test_no_entry_holds_an_address_or_a_secret(rig):
    await rig.start(USERS + CAPPED)
    await promote(rig, "spring", "user-77")
    reason = "User-77 (ann@example.com, (415) 555-0123, +44 7700 900123) on 2026-12-21 10:30, ticket 4521, ola-token"
    body = {"reason": reason}
    await call(rig, "POST", "/api/people/+14155550123/opt-out", headers=OLA, json=body)
    await call(rig, "DELETE", "/api/people/user-77", headers=OLA, json=body)
    body = {"secret": "new-key", "replaces": "abcd1234", "reason": "Now new-key"}
    await call(rig, "POST", "/api/upstreams/push/credentials", headers=OLA, json=body)
    kept = "[hidden] ([hidden], [hidden], [hidden]) on 2026-12-21 10:30, ticket 4521, [hidden]"
    assert await entries(rig, "action", "target", "reason") == [
        ("credentials", "upstream push", "Now [hidden]"),
        ("erase", "a person", kept),
        ("opt-out", "a person", kept.replace("[hidden]", "User-77", 1)),
    ]


async def test_the_log_keeps_the_latest_entries_and_is_read_in_pages(gate, monkeypatch):
    monkeypatch.setattr(audit, "MOST_ENTRIES", 3)
    for number in range(5):
        await post(gate, "/api/upstreams/push/pause", reason=f"{number}" + "x" * 10_000)
    first = await get(gate, "/api/audit", limit=2)
    last = await get(gate, "/api/audit", cursor=first["next_cursor"])
    assert [entry["reason"] for entry in first["entries"] + last["entries"]] == [
        f"{n}{'x' * 498}…" for n in (4, 3, 2)
    ]
    assert (last["next_cursor"], first["entries"][0]["who"]) == (None, "anonymous")


async def test_an_action_that_is_cut_short_stays_in_the_log(rig, monkeypatch):
    async def cut_short(*arguments, **options):
        raise StoreUnavailable

    await rig.start(USERS + CAPPED)
    monkeypatch.setattr(operator.Operator, "set_paused", cut_short)
    await call(rig, "POST", "/api/upstreams/push/pause", 503, headers=OLA)
    assert await entries(rig, "action", "outcome") == [("pause", "unconfirmed")]


async def test_reloads_are_recorded_even_if_the_store_is_down_meanwhile(rig, monkeypatch):
    async def down(decide):
        raise StoreUnavailable

    file = f"drain: 500ms{USERS}{CAPPED}"
    await rig.start(file)
    with monkeypatch.context() as patch:
        patch.setattr(rig.gateway.store, "transact", down)
        await rig.reload(file.replace("quota", "qouta"))
        await rig.reload(file.replace("max: 1", "max: 2") + "  more: {deny: Never, match: {class: x}}")
    done, failed = await until(lambda: entries(rig, "outcome", "detail"))
    assert done == ("done", "added policy more; changed policy cap")
    assert (failed[0], "did you mean `quota`" in failed[1]) == ("failed", True)


async def test_a_campaign_stays_paused_across_a_restart_and_on_a_new_upstream(rig_on_each_store):
    rig = await rig_on_each_store.start(USERS + re.sub(r"  text: .*\n", "", CAPPED))
    for body in ({"reason": "Wrong price"}, None):
        assert (
            await rig.admin("POST", "/api/campaigns/sale%2F50%25/pause", headers=OLA, json=body)
        ).code == 200
    await rig.restart()
    await rig.reload(USERS + CAPPED)
    assert (await text(rig, "+14155550123", marketing("sale/50%"))).policy == "text/paused"
    assert (await promote(rig, "sale/50%", "ann")).policy == "push/paused"
    (pause,) = (await call(rig, "GET", "/api/pauses", headers=VIC))["pauses"]
    assert (pause["kind"], pause["name"], pause["who"], pause["reason"]) == (
        "campaign",
        "sale/50%",
        "ola",
        "Wrong price",
    )
    mistyped = await call(rig, "POST", "/api/campaigns/sale50/resume", 409, headers=OLA)
    assert "did you mean `sale/50%`" in mistyped["error"]
    await call(rig, "POST", "/api/campaigns/sale%2F50%25/resume", headers=OLA)
    assert (await text(rig, "+14155550123", marketing("sale/50%"))).status == "sent"


async def test_a_client_is_paused_by_its_fingerprint_and_pauses_are_bounded(rig, monkeypatch):
    monkeypatch.setattr(operator, "MOST_PAUSES", 1)
    await rig.start(CAPPED)
    client = (await get(rig, f"/api/messages/{(await rig.push('ann')).id}"))["client"]
    await post(rig, "/api/clients/shop/pause", 404)
    await post(rig, f"/api/clients/{client}/pause")
    assert [(await rig.push("bob")).status, (await text(rig, "+14155550123")).status] == ["rejected", "sent"]
    await post(rig, "/api/campaigns/spring/pause", 409)
    await call(rig, "POST", "/api/upstreams/text/pause", data="a body that was always ignored")
    assert [
        await rig.metric("sendgate_pauses", kind=kind) for kind in ("upstream", "client", "campaign")
    ] == [1, 1, 0]


async def test_a_name_full_of_digits_is_not_taken_for_a_phone_number(rig):
    await post(await rig.start(CAPPED), "/api/campaigns/HX12345678901234ab/pause")
    assert await entries(rig, "target") == [("campaign HX12345678901234ab",)]


async def test_the_listener_serves_tls_and_takes_a_new_certificate(rig):
    def issue():
        authority, trust = trustme.CA(), ssl.create_default_context()
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.configure_trust(trust)
        return {"ssl": trust, "headers": {"Connection": "close"}}

    pem = rig.path.with_name("admin.pem")
    old = issue()
    await rig.start(
        f"admin: {json.dumps({'listen': '127.0.0.1:0', 'tls': {'cert': pem.name, 'key': pem.name}})}{CAPPED}"
    )
    assert rig.admin_url.startswith("https://")
    pem.write_text("half written")
    await rig.service.reload()
    assert "cannot use the certificate" in (await call(rig, "GET", "/api/status", **old))["reload"]["error"]
    new = issue()
    await rig.service.reload()
    await call(rig, "GET", "/api/status", **new)
    with pytest.raises(ClientConnectorCertificateError):
        await rig.admin("GET", "/healthz", **old)
