"""What is particular to each described provider, through a gateway."""

import asyncio
import base64
import hmac
import json
from datetime import UTC, datetime

import jmespath
import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from sendgrid import EventWebhook
from slack_sdk.signature import SignatureVerifier
from standardwebhooks import Webhook
from urllib3 import encode_multipart_formdata

from gateway.cli import main
from gateway.clock import DAY, HOUR, SECOND, rfc3339
from tests.support.described import BOT, PHONE_ID
from tests.support.rig import until

ANN, BOB, NUMBER = "ann@example.com", "bob@example.com", "14155550123"
KEY = {"Authorization": "Bearer key"}
MARKETING = {"Sendgate-Class": "marketing"}
CAP = "policies:\n  cap: {quota: {max: %s, window: 1h}, per: recipient, on_limit: %s}\n"
QUICK = "retry: {backoff: {fixed: 10ms}}"
IMPATIENT = "retry: {attempts: 1, hold: 0s}"
SECRET = BOT.partition(":")[2]

SENDS = {
    "resend": ("/emails", {"to": ANN, "text": "Hi"}),
    "sendgrid": (
        "/v3/mail/send",
        {"personalizations": [{"to": [{"email": ANN}]}], "content": [{"value": "Hi"}]},
    ),
    "postmark": ("/email", {"To": ANN, "TextBody": "Hi"}),
    "mailgun": ("/v3/shop.example/messages", {"to": ANN, "text": "Hi"}),
    "expo": ("/--/api/v2/push/send", [{"to": "ExponentPushToken[a]", "body": "Hi"}]),
    "slack": ("/api/chat.postMessage", {"channel": "C1", "text": "Hi"}),
    "telegram": ("/bot%s/sendMessage", {"chat_id": 7, "text": "Hi"}),
    "whatsapp": (f"/v23.0/{PHONE_ID}/messages", {"to": NUMBER, "text": {"body": "Hi"}}),
}


async def send(rig, provider, headers=(), token=BOT, **changes):
    path, body = SENDS[provider]
    proof = {
        "postmark": {"X-Postmark-Server-Token": token},
        "mailgun": {"Authorization": basic("api", token)},
        "telegram": {},
    }.get(provider, {"Authorization": f"Bearer {token}"})
    target = f"/{provider}{path.replace('%s', token)}"
    return await rig.request(
        "POST", target, json=body | changes if changes else body, headers=proof | dict(headers)
    )


def basic(user, password):
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


async def message(rig, answer):
    return json.loads((await rig.admin("GET", f"/api/messages/{answer.headers['Sendgate-Id']}")).body)


async def test_each_holds_its_credential_and_sends_what_it_deferred_for_its_content(rig, providers):
    held = dict.fromkeys(SENDS, 'credentials: {secret: "9:held"}')
    same_text = (CAP % (1, "{defer: 2h}")).replace("recipient", "[upstream, recipient, content]")
    await rig.start(providers.upstreams(**held) + 'clients: {app: {token: "1:own"}}\n' + same_text)
    for provider in SENDS:
        assert (await send(rig, provider, token="1:wrong")).code == 401
        assert [(await send(rig, provider, token="1:own")).status for _ in range(2)] == ["sent", "deferred"]
    rig.advance(HOUR + SECOND)
    await until(lambda: len(providers.arrivals) == 2 * len(SENDS))
    for each in providers.arrivals:
        seen = f"{each.path} {dict(each.headers)}".replace(basic("api", "9:held"), "9:held")
        assert (seen.count("9:held"), "1:own" in seen, each.json()) == (1, False, SENDS[each.provider][1])


@pytest.mark.parametrize(
    ("provider", "place"), [("resend", "name"), ("expo", "errors[0].code"), ("slack", "error")]
)
async def test_a_code_that_is_a_word_is_one_for_every_status(rig, providers, provider, place):
    await rig.start(providers.upstreams() + "limits: {body: 1kB}\n")
    too_large = await rig.request("POST", f"/{provider}{SENDS[provider][0]}", data=b" " * 2000, headers=KEY)
    await rig.admin("POST", f"/api/upstreams/{provider}/pause", json={})
    answers = [too_large, await send(rig, provider)]
    assert [(each.code, type(jmespath.search(place, each.json))) for each in answers] == [
        (413, str),
        (503, str),
    ]


async def test_clients_are_kept_from_listings_and_from_secrets(rig, providers):
    held = dict.fromkeys(SENDS, "credentials: {secret: held}")
    await rig.start(providers.upstreams(**held) + "clients: {app: {token: key}, other: {token: t}}\n")
    paths = ["resend/emails", "sendgrid/v3/api_keys", "postmark/server", "mailgun/v3/shop.example/events"]
    paths += ["slack/api/search.messages", "slack/api/oauth.v2.access", "telegram/botkey/getUpdates"]
    for path in paths:
        assert (await rig.request("GET", f"/{path}", headers={"Sendgate-Token": "key"})).code == 403, path
    assert providers.arrivals == []


async def test_a_secret_in_the_path_is_never_shown_recorded_or_stored_in_clear(serve, providers, tmp_path):
    upstreams = providers.upstreams(
        "telegram", "slack", telegram="plan: standard", slack="unknown_routes: deny"
    )
    gateway = await serve(upstreams + "record: traffic.jsonl\n" + CAP % (1, "{defer: 2h}")).start()
    answers = [await send(gateway, "telegram") for _ in range(2)]
    for path in (
        f"/telegram//%62ot{BOT}/sendMessage",
        f"/telegram/bot{BOT}/a/b",
        f"/slack/services/T/B/{SECRET}",
    ):
        answers.append(await gateway.request("POST", path, json={"chat_id": 7}))
    answers.append(await gateway.request("PUT", "/slack/services/T/B/plainword"))
    assert [each.status for each in answers] == ["sent", "deferred", "deferred", "sent", "sent", "rejected"]
    pages = ["/metrics", "/api/overview", "/api/policies", "/api/messages"]
    pages += [f"/api/messages/{each.headers['Sendgate-Id']}" for each in answers[:2]]
    shown = [await gateway.admin("GET", page) for page in pages]
    assert {each.code for each in shown} == {200}
    gateway.process.terminate()
    await gateway.exited()
    files = [each.read_bytes() for each in tmp_path.iterdir() if each.is_file()]
    assert (tmp_path / "traffic.jsonl").stat().st_size and providers.arrivals[
        0
    ].path == f"/bot{BOT}/sendMessage"
    everything = b"".join(
        [*files, *(each.body for each in (*shown, *answers)), "".join(gateway.output).encode()]
    )
    assert SECRET.encode() not in everything and b"plainword" not in everything


def test_check_does_not_show_a_secret_in_an_upstreams_url(tmp_path):
    upstream = f"{{provider: slack, url: 'https://hooks.slack.com/services/T1/B1/{SECRET}'}}"
    (path := tmp_path / "sendgate.yaml").write_text(f"version: 1\nupstreams: {{alerts: {upstream}}}")
    output = CliRunner().invoke(main, ["check", str(path)]).output
    assert "https://hooks.slack.com/services/T1/B1/" in output and SECRET not in output


async def test_one_chats_429_holds_that_chat_and_that_bot_for_as_long_as_its_body_says(rig, providers):
    await rig.start(providers.upstreams("telegram", telegram=IMPATIENT))
    providers.script.append((429, {"ok": False, "error_code": 429, "parameters": {"retry_after": 300}}))
    await send(rig, "telegram")
    held = await send(rig, "telegram")
    assert (held.code, len(providers.arrivals)) == (429, 1)
    assert 290 < json.loads(held.body)["parameters"]["retry_after"] <= 300
    assert (
        (await send(rig, "telegram", chat_id=8)).status
        == (await send(rig, "telegram", token="2:b")).status
        == "sent"
    )


@pytest.mark.parametrize(("code", "others"), [(131056, "sent"), (130429, "rejected")])
async def test_whatsapps_code_says_whom_its_limit_holds(rig, providers, code, others):
    await rig.start(providers.upstreams("whatsapp", whatsapp=IMPATIENT))
    providers.script.append((400, {"error": {"code": code, "message": "Rate limit hit"}}))
    await send(rig, "whatsapp")
    assert (await send(rig, "whatsapp")).status == "rejected"
    assert (await send(rig, "whatsapp", to="14155550124")).status == others


async def test_mailguns_420_holds_its_domain_until_the_date_in_its_text(rig, providers):
    await rig.start(providers.upstreams("mailgun"))
    date = datetime.fromtimestamp(rig.clock.now() / SECOND + 1800, UTC).strftime("%a, %d %b %Y %H:%M:%S UTC")
    text = f"Domain shop.example is not allowed to send: recipient limit exceeded, try again after {date}"
    providers.script.append((420, {"message": text}))
    assert (await send(rig, "mailgun")).code == 420
    assert 1790 < int((await send(rig, "mailgun")).headers["Retry-After"]) <= 1800
    other = await rig.request("POST", f"/mailgun/v3/news.example/messages?to={ANN}", headers=KEY)
    assert other.status == "sent"


async def test_a_spent_quota_is_final_and_a_key_in_progress_is_asked_again(rig, providers):
    await rig.start(providers.upstreams("resend", resend=QUICK))
    providers.script.append((409, {"statusCode": 409, "name": "concurrent_idempotent_requests"}))
    assert (await send(rig, "resend")).status == "sent"
    first, second = (each.headers["Idempotency-Key"] for each in providers.arrivals)
    providers.script.append((429, spent := {"statusCode": 429, "name": "daily_quota_exceeded"}))
    answer = await send(rig, "resend")
    assert (first, answer.status, json.loads(answer.body), len(providers.arrivals)) == (
        second,
        "failed",
        spent,
        3,
    )


@pytest.mark.parametrize(("error", "ending"), [("channel_not_found", "failed"), ("fatal_error", "unknown")])
async def test_slacks_200_may_be_an_error(rig, providers, error, ending):
    await rig.start(providers.upstreams("slack", slack=QUICK))
    providers.script.append((200, {"ok": False, "error": error}))
    assert ((await send(rig, "slack")).status, len(providers.arrivals)) == (ending, 1)


async def test_a_slack_message_is_held_while_its_token_is_refused_and_can_then_be_updated(rig, providers):
    await rig.start(providers.upstreams("slack") + CAP % (1, "{defer: 2h}"))
    await send(rig, "slack")
    deferred = await send(rig, "slack")
    providers.script += [(200, {"ok": False, "error": "token_revoked"})] * 2
    rig.advance(HOUR + SECOND)

    async def has_ended():
        rig.advance(SECOND // 2)
        return (found := await message(rig, deferred))["status"] not in ("deferred", "sending") and found

    ended = await until(has_ended)
    assert (ended["status"], ended["attempts"]) == ("sent", 3)
    update = {"channel": "C1", "ts": json.loads(deferred.body)["ts"]}
    await rig.request(
        "POST", "/slack/api/chat.update", json=update, headers={"Authorization": f"Bearer {BOT}"}
    )
    assert providers.arrivals[-1].json()["ts"] == "1767632400.000002"


async def test_a_time_in_words_counts_then_and_does_not_move(rig, providers):
    await rig.start(providers.upstreams("resend") + CAP % (1, "reject"))
    before, headers = rig.clock.now(), {"Idempotency-Key": "k"}
    assert (await send(rig, "resend", headers, scheduled_at="in 3 hours")).status == "sent"
    assert (
        rfc3339(before + 3 * HOUR)
        <= providers.arrivals[0].json()["scheduled_at"]
        <= rfc3339(rig.clock.now() + 3 * HOUR)
    )
    assert (await send(rig, "resend")).status == "sent"
    assert (await send(rig, "resend", scheduled_at="in 150 minutes")).status == "rejected"
    rig.advance(5 * SECOND)
    assert (await send(rig, "resend", headers, scheduled_at="in 3 hours")).status == "replayed"


async def test_a_batch_counts_each_message_to_one_person_and_sends_each_once(rig_on_each_store, providers):
    rig = await rig_on_each_store.start(providers.upstreams("resend") + CAP % (2, "{defer: 2h}"))
    await send(rig, "resend")
    batch = [{"to": ANN, "text": "1"}, {"to": BOB, "text": "2"}, {"to": ANN, "text": "3"}]
    first, repeat = [
        await rig.request("POST", "/resend/emails/batch", json=batch, headers=KEY | {"Idempotency-Key": "k"})
        for _ in range(2)
    ]
    (part,) = (await message(rig, first))["children"]
    assert [each["id"] for each in json.loads(first.body)["data"]] == [part, "real-2", part]
    assert (repeat.status, repeat.body) == ("replayed", first.body)
    rig.advance(HOUR + SECOND)
    await until(lambda: len(providers.arrivals) == 3)
    _, now, later = providers.arrivals
    assert (now.json(), later.json()) == (batch[1:2], batch[::2])
    assert now.headers["Idempotency-Key"] == "k" != later.headers["Idempotency-Key"]
    assert (await send(rig, "resend")).status == "deferred"


async def test_an_item_that_is_refused_names_its_policy(rig, providers):
    await rig.start(providers.upstreams("postmark") + CAP % (1, "reject"))
    await send(rig, "postmark")
    answer = await rig.request("POST", "/postmark/email/batch", json=[{"To": BOB}, {"To": ANN}])
    taken, refused = json.loads(answer.body)
    assert (taken["MessageID"], refused["To"], refused["ErrorCode"]) == ("real-2", ANN, 429)
    assert refused["Message"].endswith("(policy cap)")


async def test_a_multipart_repeat_is_known_whatever_its_boundary(rig, providers):
    await rig.start(providers.upstreams("mailgun"))
    for expected in ("sent", "replayed"):
        body, content_type = encode_multipart_formdata({"to": ANN, "text": "Hi"})
        headers = KEY | {"Content-Type": content_type, "Idempotency-Key": "k"}
        answer = await rig.request("POST", "/mailgun/v3/a.example/messages", data=body, headers=headers)
        assert answer.status == expected


async def test_a_country_is_known_from_whatsapps_bare_digits(rig, providers):
    await rig.start(
        providers.upstreams("whatsapp")
        + "policies: {markets: {match: {country: {not: US}}, deny: Not ours}}\n"
    )
    assert (await send(rig, "whatsapp")).status == "sent"
    assert (await send(rig, "whatsapp", to="6598765432")).code == 403  # Singapore's, and also like Alabama's


async def test_a_file_overrides_a_route_key_by_key_and_adds_its_own(rig, providers):
    routes = "{POST /emails/: {operation: send, class: otp}, POST /v2/mail: {operation: send, recipients: body.rcpt}}"
    await rig.start(
        providers.upstreams("resend", resend=f"generic: {{routes: {routes}}}") + CAP % (1, "reject")
    )
    sent = await message(rig, await send(rig, "resend"))
    assert (sent["provider"], sent["fields"]["class"], sent["recipients"]) == ("resend", "otp", [ANN])
    added = await rig.request("POST", "/resend/v2/mail", json={"rcpt": ANN}, headers=KEY)
    assert json.loads(added.body)["name"] == "rate_limit_exceeded"


# Webhooks. Each signer takes the secret, an event and the time in seconds, and gives a body and headers.

_SENDGRIDS_KEY = ec.generate_private_key(ec.SECP256R1())
_DER = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo


def svix(secret, event, now):
    body, name = json.dumps(event), f"msg_{event['type']}"
    signature = Webhook(secret).sign(name, datetime.fromtimestamp(now, UTC), body)
    return body, {"svix-id": name, "svix-timestamp": str(now), "svix-signature": signature}


def ecdsa(secret, event, now):
    body = json.dumps([event]) + "\r\n"
    signature = base64.b64encode(
        _SENDGRIDS_KEY.sign(f"{now}{body}".encode(), ec.ECDSA(hashes.SHA256()))
    ).decode()
    assert EventWebhook(secret).verify_signature(body, signature, str(now))
    prefix = "X-Twilio-Email-Event-Webhook"
    return body, {f"{prefix}-Signature": signature, f"{prefix}-Timestamp": str(now)}


def in_body(secret, event, now, token=None):
    token = token or event["event"]
    signature = hmac.new(secret.encode(), f"{now}{token}".encode(), "sha256").hexdigest()
    proof = {"timestamp": str(now), "token": token, "signature": signature}
    return json.dumps({"signature": proof, "event-data": event | {"timestamp": now + 0.5}}), {}


def meta(secret, value, now):
    listed = {name: [each | {"timestamp": str(now)} for each in items] for name, items in value.items()}
    change = {"field": "messages", "value": {"metadata": {"phone_number_id": PHONE_ID}} | listed}
    body = json.dumps({"object": "whatsapp_business_account", "entry": [{"id": "1", "changes": [change]}]})
    return body, {
        "X-Hub-Signature-256": "sha256=" + hmac.new(secret.encode(), body.encode(), "sha256").hexdigest()
    }


def slack(secret, event, now):
    signature = SignatureVerifier(secret).generate_signature(
        timestamp=str(now), body=(body := json.dumps(event))
    )
    return body, {"X-Slack-Signature": signature, "X-Slack-Request-Timestamp": str(now)}


# The secret, the signer, a receipt that says the address is dead, and an opt-out.
WEBHOOKS = {
    "resend": (
        "whsec_" + base64.b64encode(b"s" * 24).decode(),
        svix,
        {
            "type": "email.bounced",
            "data": {"email_id": "real-1", "to": [ANN], "bounce": {"type": "Permanent"}},
        },
        {"type": "contact.updated", "data": {"id": "c1", "email": ANN, "unsubscribed": True}},
    ),
    "sendgrid": (
        base64.b64encode(_SENDGRIDS_KEY.public_key().public_bytes(*_DER)).decode(),
        ecdsa,
        {
            "event": "bounce",
            "type": "bounce",
            "email": ANN,
            "sg_message_id": "real-1.recvd-5.0",
            "sg_event_id": "1",
        },
        {"event": "unsubscribe", "email": ANN, "sg_event_id": "2"},
    ),
    "postmark": (
        "password",
        lambda secret, event, now: (json.dumps(event), {"Authorization": basic("postmark", secret)}),
        {"RecordType": "Bounce", "Type": "HardBounce", "MessageID": "real-1", "Email": ANN},
        {
            "RecordType": "SubscriptionChange",
            "Recipient": ANN,
            "SuppressSending": True,
            "SuppressionReason": "ManualSuppression",
        },
    ),
    "mailgun": (
        "signing-key",
        in_body,
        {
            "event": "failed",
            "severity": "permanent",
            "reason": "bounce",
            "message": {"headers": {"message-id": "real-1"}},
        },
        {"event": "unsubscribed", "recipient": ANN},
    ),
    "whatsapp": (
        "app-secret",
        meta,
        {
            "statuses": [
                {"id": "real-1", "status": "failed", "recipient_id": NUMBER, "errors": [{"code": 131026}]}
            ]
        },
        {"user_preferences": [{"wa_id": NUMBER, "category": "marketing_messages", "value": "stop"}]},
    ),
}


async def post(rig, provider, body, headers):
    headers = {"Content-Type": "application/json"} | headers
    return await rig.request("POST", f"/_sendgate/webhooks/{provider}", data=body, headers=headers)


@pytest.mark.parametrize("provider", WEBHOOKS)
async def test_a_webhook_under_any_of_its_secrets_gives_receipts_and_unsubscribes(rig, providers, provider):
    secret, sign, receipt, unsubscribe = WEBHOOKS[provider]
    await rig.start(providers.upstreams(provider, **{provider: "webhook: {secret: c3RhbGU=}"}))
    sent, now = await send(rig, provider, MARKETING), rig.clock.now() // SECOND
    assert (await post(rig, provider, *sign(secret, receipt, now))).code == 401

    await rig.reload(
        providers.upstreams(provider, **{provider: f'webhook: {{secret: [c3RhbGU=, "{secret}"]}}'})
    )
    for event in (receipt, unsubscribe):
        assert (await post(rig, provider, *sign(secret, event, now))).code == 200
    found = await message(rig, sent)
    assert (found["receipt"], found["receipt_reason"]) == ("undelivered", "dead_address")
    assert (await send(rig, provider, MARKETING)).headers["Sendgate-Policy"] == "opt-out"
    essential = (
        {"mail_settings": {"bypass_list_management": {"enable": True}}} if provider == "sendgrid" else {}
    )
    assert (await send(rig, provider, **essential)).status == "sent"


async def test_a_receipt_finds_any_item_of_a_batch(rig, providers):
    secret, sign, *_ = WEBHOOKS["postmark"]
    await rig.start(providers.upstreams("postmark", postmark=f"webhook: {{secret: {secret}}}"))
    sent = await rig.request("POST", "/postmark/email/batch", json=[{"To": ANN}, {"To": BOB}])
    await post(rig, "postmark", *sign(secret, {"RecordType": "Delivery", "MessageID": "real-2"}, 0))
    assert (await message(rig, sent))["receipt"] == "delivered"


async def test_a_signature_that_leaves_the_event_out_is_good_once_and_for_a_day(rig, providers):
    await rig.start(providers.upstreams("mailgun", mailgun="webhook: {secret: s}"))
    now, complaint = rig.clock.now() // SECOND, {"event": "complained", "recipient": ANN}
    await post(rig, "mailgun", *in_body("s", {"event": "opened"}, now, "token"))
    await post(rig, "mailgun", *in_body("s", complaint, now, "token"))
    assert (await post(rig, "mailgun", *in_body("s", complaint, now - 2 * DAY // SECOND))).code == 401
    assert (await send(rig, "mailgun")).status == "sent"
    await post(rig, "mailgun", *in_body("s", complaint, now))
    assert (await send(rig, "mailgun")).code == 403


async def test_handshakes_are_answered_only_with_proof(rig, providers):
    hooks = {"whatsapp": "webhook: {secret: s, token: verify}", "slack": "webhook: {secret: s}"}
    await rig.start(providers.upstreams(*hooks, **hooks))
    url = "/_sendgate/webhooks/whatsapp?hub.mode=subscribe&hub.challenge=<b>1158&hub.verify_token="
    right, *wrong = [await rig.request("GET", url + token) for token in ("verify", "s", "")]
    assert (right.body, right.headers["Content-Type"]) == (b"<b>1158", "text/plain; charset=utf-8")
    wrong.append(await rig.request("POST", url + "verify&token=verify", json={"entry": []}))

    challenge, now = {"type": "url_verification", "challenge": "3eZbrw"}, rig.clock.now() // SECOND
    assert (await post(rig, "slack", *slack("s", challenge, now))).body == b"3eZbrw"
    wrong.append(await post(rig, "slack", *slack("guess", challenge, now)))
    assert [each.code for each in wrong] == [401] * 4


async def test_whatsapps_stop_and_telegrams_block_stop_every_send_until_they_are_undone(rig, providers):
    hooks = dict.fromkeys(("whatsapp", "telegram"), "webhook: {secret: s}")
    await rig.start(providers.upstreams(*hooks, **hooks))
    for n, (text, member, expected) in enumerate([("STOP", "kicked", 403), ("START", "member", 200)]):
        rig.advance(60 * SECOND)
        now = rig.clock.now() // SECOND
        said = {"id": f"wamid.{n}", "from": NUMBER, "type": "text", "text": {"body": text}}
        await post(rig, "whatsapp", *meta("s", {"messages": [said]}, now))
        change = {"chat": {"id": 7, "type": "private"}, "date": now, "new_chat_member": {"status": member}}
        update = json.dumps({"update_id": n, "my_chat_member": change})
        await post(rig, "telegram", update, {"X-Telegram-Bot-Api-Secret-Token": "s"})
        assert [each.code for each in await asyncio.gather(*(send(rig, name) for name in hooks))] == [
            expected
        ] * 2
