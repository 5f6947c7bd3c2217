import asyncio
import base64
import json
import resource
import signal
import threading
from datetime import UTC, datetime, timedelta
from pathlib import Path

import phonenumbers
import pytest
from click.testing import CliRunner
from structlog.testing import capture_logs
from twilio.request_validator import RequestValidator

from gateway.cli.replay import command
from gateway.config import parse
from gateway.policy.periods import zones_of
from gateway.simulation import recorder
from gateway.simulation.pseudonyms import Pseudonyms
from gateway.store.vault import Vault
from tests.support.calls import APP
from tests.support.rig import until

POLICIES = """
record: traffic.jsonl
upstreams:
  push:
    provider: onesignal
    url: ${SANDBOX}/onesignal
    fields: {tenant: 'headers."x-tenant"'}
  imessage: {provider: sendblue, url: "${SANDBOX}/sendblue", webhook: {secret: private-hook}}
  cio: {provider: customerio, url: "${SANDBOX}/customerio"}
  sms:
    provider: twilio
    url: ${SANDBOX}/twilio
    webhook: {secret: private-hook}
    policies:
      segments: {match: {campaign: long}, rate: {max: 3, window: 1h}}
  email:
    provider: generic
    url: ${SANDBOX}/email
    generic:
      routes:
        POST /emails: {operation: send, recipients: body.to, fields: {subject: body.subject}}
policies:
  cap: {match: {class: news}, quota: {max: 1, window: 24h}, per: person}
  tenants: {match: {campaign: shared}, quota: {max: 1, window: 24h, count: requests}, per: tenant}
  banned: {match: {tenant: banned}, deny: banned}
"""
PHONE, OTHER, LINE = "+14155550123", "+14155550188", "+14155550100"
ACCOUNT = "AC" + "ab12" * 8
NEWS = {"Sendgate-Class": "news"}
PRIVATE = ["private", "5550123", "555-0123", "5550188", "alice", "bob", ACCOUNT.lower()]


async def replayed(rig):
    await rig.stop()
    (offline := rig.path.with_name("offline.yaml")).write_text(
        rig.path.read_text().replace("${SANDBOX}", "http://x")
    )
    arguments = [str(offline), str(rig.path.with_name("traffic.jsonl")), "--json"]
    result = await asyncio.to_thread(CliRunner().invoke, command, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [json.loads(line)["status"] for line in result.stdout.splitlines()]


def recording(rig):
    path = rig.path.with_name("traffic.jsonl")
    return path.read_text() if path.exists() else ""


async def text(rig, number, headers=NEWS):
    credentials = {"sb-api-key-id": "private-id", "sb-api-secret-key": "private-key"}
    body = {"number": number, "from_number": LINE, "content": "private words", "novel": "private"}
    return await rig.request("POST", "/imessage/api/send-message", json=body, headers=credentials | headers)


async def onesignal(rig):
    def push(*users, headers, **fields):
        headers = headers | {"Authorization": "Key private"}
        return rig.push(*users, text="private words", headers=headers, data={"private": 1}, **fields)

    shared = {"Sendgate-Campaign": "shared"}
    yield await push("alice", headers=NEWS), "sent"
    yield await push("alice", "bob", headers=NEWS), "sent"
    yield await push("bob", headers=NEWS), "rejected"
    yield await push("alice", headers={"Idempotency-Key": "private"}), "sent"
    yield await push("alice", headers={"Idempotency-Key": "private"}), "replayed"
    yield await push("bob", headers={"Idempotency-Key": "private"}), "rejected"
    yield await push("bob", headers=shared | {"X-Tenant": "private-1"}), "sent"
    yield await push("bob", headers=shared | {"X-Tenant": "private-2"}), "sent"
    yield await push("bob", headers=shared | {"X-Tenant": "private-1"}), "rejected"
    yield await push("bob", headers={"X-Tenant": "Banned"}), "rejected"
    user = {
        "identity": {"external_id": "alice", "private": "1"},
        "subscriptions": [{"type": "SMS", "token": PHONE}],
    }
    headers = {"Authorization": "Key private"}
    yield await rig.request("POST", f"/push/apps/{APP}/users", json=user, headers=headers), "sent"
    yield await text(rig, PHONE), "rejected"  # now known to be Alice's


async def sendblue(rig):
    def inbound(content):
        body = {"from_number": "415-555-0123", "to_number": LINE, "content": content, "is_outbound": False}
        headers = {"sb-signing-secret": "private-hook"}
        return rig.request("POST", "/_sendgate/webhooks/imessage", json=body, headers=headers)

    yield await text(rig, PHONE), "sent"
    await rig.restart()
    yield await text(rig, "(415) 555-0123"), "rejected"
    yield await inbound("Stop"), "received"
    yield await text(rig, PHONE, {}), "rejected"
    yield await inbound("START"), "received"
    yield await text(rig, PHONE, {}), "sent"
    yield await text(rig, PHONE, {"X-Stainless-Retry-Count": "1"}), "replayed"


async def twilio(rig):
    def send(to, body="private words", headers=NEWS):
        credentials = {"Authorization": "Basic " + base64.b64encode(f"{ACCOUNT}:private".encode()).decode()}
        path, form = (
            f"/sms/2010-04-01/Accounts/{ACCOUNT}/Messages.json",
            {"To": to, "From": LINE, "Body": body},
        )
        return rig.request("POST", path, data=form, headers=credentials | headers)

    yield await send(PHONE), "sent"
    yield await text(rig, PHONE), "rejected"
    yield await send(OTHER, "private " * 30, {"Sendgate-Campaign": "long"}), "sent"
    yield await send(OTHER, "private " * 31, {"Sendgate-Campaign": "long"}), "rejected"
    path, stop = "/_sendgate/webhooks/sms", {"AccountSid": ACCOUNT, "From": OTHER, "To": LINE, "Body": "STOP"}
    signature = RequestValidator("private-hook").compute_signature(rig.url + path, stop)
    yield await rig.request("POST", path, data=stop, headers={"X-Twilio-Signature": signature}), "received"
    yield await send(OTHER), "rejected"


async def customerio(rig):
    def send(channel, **body):
        body |= {
            "transactional_message_id": 3,
            "identifiers": {"id": "alice"},
            "message_data": {"a": "private"},
        }
        headers = NEWS | {"Authorization": "Bearer private"}
        return rig.request("POST", f"/cio/v1/send/{channel}", json=body, headers=headers)

    yield await send("email", to="Alice <alice@private.example>"), "sent"
    yield await send("push"), "rejected"


async def generic(rig):
    for status in ("sent", "rejected"):
        body = {
            "from": "shop@example.com",
            "to": ["alice@private.example"],
            "subject": "private",
            "text": "x",
        }
        headers = NEWS | {"Authorization": "Bearer private"}
        yield await rig.request("POST", "/email/emails", json=body, headers=headers), status


@pytest.mark.parametrize("traffic", [onesignal, sendblue, twilio, customerio, generic])
async def test_a_recording_replays_to_the_same_statuses_and_holds_nothing_private(rig, traffic):
    await rig.start(POLICIES)
    steps = [step async for step in traffic(rig)]
    live = [answer.status or ("received" if answer.code == 200 else answer.code) for answer, _ in steps]
    assert live == [expected for _, expected in steps]
    assert await replayed(rig) == live
    assert [secret for secret in PRIVATE if secret in recording(rig).lower()] == []
    assert rig.path.with_name("traffic.jsonl").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("validity", "ahead", "end"), [("60", 0, "undeliverable"), ("7200", 0, "sent"), ("7200", 600, "sent")]
)
async def test_a_replay_keeps_to_a_requests_own_expiry_and_schedule(rig, validity, ahead, end):
    await rig.start(POLICIES + "  slow: {rate: {max: 1, window: 1h}, on_limit: {defer: 2h}}\n")
    path, form = (
        f"/sms/2010-04-01/Accounts/{ACCOUNT}/Messages.json",
        {"To": PHONE, "From": LINE, "Body": "Hi"},
    )
    times = {"ValidityPeriod": validity}
    if ahead:
        send_at = (datetime.now(UTC) + timedelta(seconds=ahead)).isoformat()
        times |= {"SendAt": send_at, "ScheduleType": "fixed", "MessagingServiceSid": "MG" + "1" * 32}
    for each in (form, form | times):
        await rig.request("POST", path, data=each, headers={"Authorization": "Basic YTpi"})
    assert await replayed(rig) == ["sent", end]


async def test_a_forged_webhook_is_not_recorded(rig):
    await rig.start(POLICIES)
    body = {"from_number": PHONE, "content": "STOP", "is_outbound": False}
    assert (await rig.request("POST", "/_sendgate/webhooks/imessage", json=body)).code == 401
    await text(rig, PHONE)
    assert await replayed(rig) == ["sent"]


async def test_a_half_line_left_by_a_crash_is_removed(rig):
    rig.path.with_name("traffic.jsonl").write_text('{"at":"2026-')
    await rig.start(POLICIES)
    await text(rig, PHONE)
    assert await replayed(rig) == ["sent"]


async def test_a_file_that_cannot_be_written_is_logged_and_stops_no_send(rig):
    (blocked := rig.path.with_name("traffic.jsonl")).mkdir()
    await rig.start(POLICIES)
    with capture_logs() as logs:
        assert (await text(rig, PHONE)).status == "sent"
        await until(lambda: any("left out of the recording" in entry["event"] for entry in logs))
        blocked.rmdir()
        await text(rig, OTHER)
        await until(lambda: any(entry.get("lines_lost") == 1 for entry in logs))
    assert await replayed(rig) == ["sent"]


def test_a_write_that_runs_out_of_room_leaves_only_whole_lines(tmp_path):
    (path := tmp_path / "traffic.jsonl").write_bytes(b"first\n")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            recorder.append_lines(path, b"second line\n")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == b"first\n"


async def test_a_full_buffer_loses_lines_and_no_sends(rig, monkeypatch):
    monkeypatch.setattr(recorder, "BUFFER_BYTES", 1000)
    await rig.start(POLICIES)
    with capture_logs() as logs:
        assert (await text(rig, PHONE)).status == "sent"
    await rig.stop()
    assert recording(rig) == ""
    assert any("faster than it can be written" in entry.get("reason", "") for entry in logs)


def pseudonyms(key=b"key", verified=""):
    source = f"version: 1\nupstreams: {{a: {{provider: sendblue, verified: [{verified}]}}}}"
    return Pseudonyms(Vault(key), parse(source, Path("sendgate.yaml")))


@pytest.mark.parametrize(
    "number",
    [PHONE, "+12085550123", "+447400123456", "+4930123456", "+61412345678", "+5511961234567", "+6581234567"],
)
def test_a_phone_number_stays_valid_and_in_its_time_zones(number):
    stand_in = pseudonyms().address(number)
    assert stand_in not in (number, pseudonyms(b"another key").address(number))
    assert phonenumbers.is_valid_number(phonenumbers.parse(stand_in))
    assert zones_of(stand_in) == zones_of(number)


def test_no_two_numbers_share_a_pseudonym():
    numbers = [f"+2991{n:05d}" for n in range(1000)]  # so short that hashes would collide
    assert len(set(map(pseudonyms().address, numbers))) == len(numbers)


def test_an_address_that_the_policy_file_names_is_kept():
    assert pseudonyms(verified=PHONE).address(PHONE) == PHONE


async def test_a_file_that_hangs_holds_up_neither_requests_nor_a_stop(rig, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(recorder, "append_lines", lambda path, lines: released.wait())
    monkeypatch.setattr(recorder, "_SECONDS_TO_FINISH", 0.5)
    await rig.start(POLICIES)
    try:
        assert (await rig.push("ann")).status == "sent"
        await asyncio.wait_for(rig.stop(), 30)
    finally:
        released.set()
