"""A field that holds a message's text or a secret is never shown, and what was counted under it still counts."""

import pytest

from gateway.privacy import Privacy, is_concealed
from tests.support.api import get, listed, post

TOKEN = "7123456789:AAHdq3TcvCH1vGWJxfSeo4SAs0K5PALDsaw"
TEXT, SUBJECT = "Your-test-came-back-positive", "About-your-diagnosis"
ANN, BOB, CY = "ann@example.com", "bob@example.com", "cy@example.com"
FILE = """
upstreams:
  mail:
    provider: generic
    url: ${SANDBOX}/email
    webhook: {secret: hush}
    fields: {text: body.text, campaign: body.subject, team: body.team}
    generic:
      routes:
        POST /emails: {operation: send, recipients: body.to, account: query.bot}
      webhook:
        secret_header: X-Secret
        contact: body.from
        account: body.bot
        opted_out_when: body.type == 'stop'
policies:
  same-text: {quota: {max: 1, window: 24h}, per: [recipient, text], on_limit: drop}
  each-bot: {quota: {max: 3, window: 24h}, per: account}
"""


async def send(gateway, to, text=TEXT):
    body = {"from": "shop@example.com", "to": to, "subject": SUBJECT, "text": text, "team": "oncology"}
    return await gateway.request(
        "POST", "/mail/emails", params={"bot": TOKEN}, json=body, headers={"Authorization": "Bearer key"}
    )


async def traffic(gateway):
    """Ann has had the text, and a second copy is undeliverable. Bob has opted out."""
    assert [(await send(gateway, ANN)).status for _ in range(2)] == ["sent", "undeliverable"]
    stop = {"type": "stop", "from": BOB, "bot": TOKEN}
    heard = await gateway.request("POST", "/_sendgate/webhooks/mail", json=stop, headers={"X-Secret": "hush"})
    assert heard.code == 200
    assert (await send(gateway, BOB)).policy == "opt-out"


async def everything_shown(rig):
    paths = ["/metrics", "/api/messages", "/api/messages.csv", "/api/campaigns", "/api/policies"]
    paths += [
        f"/api/people/{ANN}",
        f"/api/people/{BOB}",
        *(f"/api/messages/{id}" for id in await listed(rig)),
    ]
    answers = [await rig.admin("GET", path) for path in paths]
    assert {answer.code for answer in answers} == {200}
    return "".join(answer.body.decode() for answer in answers)


def leaks(shown):
    return [value for value in (TOKEN.partition(":")[2], TEXT, SUBJECT) if value in str(shown)]


@pytest.fixture
async def upgraded(rig_on_each_store, monkeypatch):
    """Today's gateway, on a store that was filled as the first release filled it: with nothing concealed."""
    rig = rig_on_each_store
    rig.sandbox.email.settings.plan = "unlimited"
    with monkeypatch.context() as patch:
        patch.setattr(Privacy, "conceal", lambda self, field, value: value)
        await traffic(await rig.start(FILE))
        assert len(leaks(await everything_shown(rig))) == 3
        await rig.stop()
    return await rig.start()


@pytest.mark.parametrize(
    ("source", "value", "is_private"),
    [
        ("body.Body", "Hi", True),
        ("body.contents.en", "Hi", True),
        ("body.messages[0].text", "Hi", True),
        ("body.campaign || body.subject", "Hi", True),
        ("to_string(body)", "Hi", True),
        ('headers."sb-api-key-id"', "abc", True),
        ("query.access_token", "abc", True),
        ("path.bot", TOKEN, True),
        ("path.bot", "shop-bot", False),
        ("length(body.Body)", "160", False),
        ("contains(body.Body, 'sale')", "true", False),
        ('headers."X-Tenant"', "acme", False),
        ("body.app_id", "5eb5a37e-b458-41e3-ac11-000c2940e62c", False),
        ("path.account", "AC" + "ab12" * 8, False),
    ],
)
def test_only_text_and_secrets_are_concealed(source, value, is_private):
    privacy = Privacy([("field", source)], ["sb-api-key-id"], lambda text: "0" * 24)
    assert privacy.conceal("field", value) == ("#" + "0" * 24 if is_private else value)


async def test_a_private_value_is_neither_shown_nor_stored(rig):
    rig.sandbox.email.settings.plan = "unlimited"
    await traffic(await rig.start(FILE))
    shown = await everything_shown(rig)
    assert leaks(shown) == [] and "oncology" in shown
    await rig.stop()
    stored = b"".join(file.read_bytes() for file in rig.path.parent.glob("sendgate.db*"))
    assert leaks(stored) == [] and b"same-text" in stored


async def test_a_policy_matches_on_the_clear_value(rig):
    await rig.start(FILE + f"  banned: {{match: {{text: {TEXT}}}, deny: Not by email}}\n")
    assert [(await send(rig, ANN, text)).code for text in (TEXT, "Hello")] == [403, 200]


async def test_counts_under_a_clear_value_carry_over(upgraded):
    assert (await send(upgraded, ANN)).policy == "same-text"
    answers = [await send(upgraded, CY, text) for text in "abc"]
    assert [each.policy for each in answers] == [None, None, "each-bot"]


async def test_an_opt_out_under_a_clear_account_carries_over(upgraded):
    assert [(await send(upgraded, BOB, text)).policy for text in "ab"] == ["opt-out", "opt-out"]


async def test_what_was_stored_in_clear_is_not_shown(upgraded):
    shown = await everything_shown(upgraded)
    assert leaks(shown) == [] and "oncology" in shown
    (dropped,) = await listed(upgraded, status="undeliverable")
    assert leaks(await post(upgraded, f"/api/messages/{dropped}/retry")) == []
    assert leaks(await post(upgraded, "/api/messages/cancel", ids=[dropped])) == []
    mistyped = await post(upgraded, f"/api/people/{BOB}/opt-in", 400, reason="Asked", scope="generic:mail/7")
    assert leaks(mistyped) == []


async def test_old_and_new_messages_are_one_campaign_under_its_concealed_name(upgraded):
    await send(upgraded, ANN)
    (campaign,) = (await get(upgraded, "/api/campaigns"))["campaigns"]
    assert is_concealed(campaign["name"]) and campaign["undeliverable"] == 2
    assert len(await listed(upgraded, campaign=campaign["name"], status="undeliverable")) == 2
    assert await listed(upgraded, campaign=SUBJECT) == []


async def test_an_old_opt_out_is_lifted_by_the_scope_that_is_shown(upgraded):
    (opt_out,) = (await get(upgraded, f"/api/people/{BOB}"))["opt_outs"]
    lifted = await post(upgraded, f"/api/people/{BOB}/opt-in", reason="Asked", scope=opt_out["scope"])
    assert not lifted["opted_out"]
    assert (await send(upgraded, BOB)).status == "sent"
