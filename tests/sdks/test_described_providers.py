"""A real SDK for each described provider, set up by the manual's lines, through `sendgate serve`."""

import asyncio
import os
import re
import sys
from dataclasses import dataclass
from urllib.parse import urlsplit

import pytest

from gateway.providers import DESCRIBED
from tests.sdks.test_manual import LOOPBACK, PAGES
from tests.support.described import BOT, PHONE_ID

BLOCKS = dict(
    zip(
        DESCRIBED,
        re.findall(r"(?ms)^```python\n(.*?)^```", (PAGES / "described.md").read_text()),
        strict=True,
    )
)
UUID = r"[0-9a-f-]{36}"
POLICIES = """
policies:
  later: {match: {recipient: "%s"}, quota: {max: 1, window: 1h}, on_limit: {defer: 2h}, per: recipient}
  never: {match: {recipient: "%s"}, quota: {max: 1, window: 1h}, per: recipient}
"""
STEPS = """
ann, bob, cy = %r
print(send(ann))
print(send(ann))
send(bob)
try:
    send(bob)
except Exception as error:
    print(type(error).__name__, *" ".join(map(str, (error, %s))).split())
print(%s)
"""
EMAILS = ("ann@example.com", "bob@example.com", "cy@example.com")


@dataclass
class Sdk:
    send: str  # an expression of `to` that gives the message's id
    error: str  # its class for the provider's rate limit
    more: str  # an expression that tries what is particular to this provider
    printed: str  # a pattern for what that gives
    people: tuple = EMAILS
    label: str = ""  # before an address, in a policy
    ids: tuple = ("real-1", UUID)  # patterns for the provider's and the gateway's
    detail: str = "''"  # where the error keeps its reason, if not in its text


SDKS = {
    "resend": Sdk(
        'resend.Emails.send({"from": "a@shop.example", "to": [to], "subject": "Hi", "text": "Hi"})["id"]',
        "RateLimitError",
        """*(each["id"] for each in resend.Batch.send(
            [{"from": "a@shop.example", "to": to, "subject": "Hi", "text": "Hi"} for to in (ann, cy)])["data"])""",
        f"{UUID} real-3",
    ),
    "sendgrid": Sdk(
        'client.send(sendgrid.Mail("a@shop.example", to, "Hi", "Hi")).headers["X-Message-Id"]',
        "TooManyRequestsError",
        """client.send(sendgrid.Mail("a@shop.example", [ann, cy], "Hi", "Hi", is_multiple=True)
            ).headers["Sendgate-Trimmed"]""",
        "1",
        detail='error.to_dict["errors"][0]["message"]',
    ),
    "postmark": Sdk(
        'client.emails.send(From="a@shop.example", To=to, Subject="Hi", TextBody="Hi")["MessageID"]',
        "ClientError",
        """*(each["ErrorCode"] or each["MessageID"] for each in client.emails.send_batch(
            *({"From": "a@shop.example", "To": to, "TextBody": "Hi"} for to in (ann, cy, bob))))""",
        f"{UUID} real-3 429",
    ),
    "mailgun": Sdk(
        """(lambda answer: answer.raise_for_status() or answer.json()["id"])(client.messages.create(
            data={"from": "a@shop.example", "to": to, "subject": "Hi", "text": "Hi"}, domain="shop.example"))""",
        "HTTPError",
        """client.messages.create(data={"from": "a@shop.example", "to": [ann, cy], "text": "Hi"},
            files=[("attachment", ("a.bin", b"\\xff\\x00"))], domain="shop.example").headers["Sendgate-Trimmed"]""",
        "1",
        ids=("<real-1>", f"<{UUID}>"),
        detail='error.response.json()["message"]',
    ),
    "expo": Sdk(
        'client.publish(exponent_server_sdk.PushMessage(to, body="Hi")).id',
        "PushServerError",
        """*(each.id or each.status for each in client.publish_multiple(
            [exponent_server_sdk.PushMessage(to, body="Hi") for to in (ann, cy, bob)]))""",
        f"{UUID} real-3 error",
        tuple(f"ExponentPushToken[{name}]" for name in ("Ann", "Bob", "Cy")),
        "id:",
        detail="error.errors",
    ),
    "slack": Sdk(
        'client.chat_postMessage(channel=to, text="Hi")["ts"]',
        "SlackApiError",
        """*(slack_sdk.WebhookClient(client.base_url.replace("api/", "services/T1/C1/s3cret")).send(text="Hi").body
            for _ in range(2))""",
        "ok ok",
        ("C1", "C2", "C3"),
        "id:",
        (r"1767632400\.000001", r"9\d{9}\.\d{6}"),
    ),
    "telegram": Sdk(
        'repr(client.send_message(to, "Hi").message_id)',
        "ApiTelegramException",
        '(sent := client.send_photo(ann, b"\\xff\\xd8")).chat.id + 1, sent.chat.type',
        "12 private",
        (11, 22, 33),
        "id:",
        ("1", r"1\d{9}"),
    ),
    "whatsapp": Sdk(
        'client.send_message(to, "Hi").id',
        "RateLimitHit",
        'bool(client.mark_message_as_read("wamid.1")), client.send_message(ann, "Hi").chat.id',
        "True 14155550123",
        ("14155550123", "14155550124", "14155550125"),
        "+",
    ),
}


@pytest.mark.parametrize("provider", DESCRIBED)
async def test_the_sdk_sends_is_deferred_and_is_refused(serve, providers, provider):
    sdk, block = SDKS[provider], BLOCKS[provider]
    policies = POLICIES % tuple(f"{sdk.label}{each}" for each in sdk.people[:2])
    gateway = await serve(providers.upstreams(provider, postmark="prefix: /") + policies).start()
    source = LOOPBACK + block.replace("8080", str(urlsplit(gateway.url).port))
    source += "import time; time.sleep = lambda seconds: None\n"  # Mailgun's SDK waits between its retries
    source += f"send = lambda to: {sdk.send}\n" + STEPS % (sdk.people, sdk.detail, sdk.more)
    environ = dict.fromkeys(re.findall(r"\b[A-Z]+(?:_[A-Z]+)+\b", block), BOT)
    environ |= {"PATH": os.environ["PATH"], "WHATSAPP_PHONE_ID": PHONE_ID}
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        "-c",
        source,
        env=environ,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )
    try:
        output, errors = await asyncio.wait_for(process.communicate(), 60)
    finally:
        if process.returncode is None:
            process.kill()
    assert process.returncode == 0, errors.decode()

    sent, deferred, refused, more = output.decode().splitlines()
    assert re.fullmatch(sdk.ids[0], sent) and re.fullmatch(sdk.ids[1], deferred)
    assert refused.startswith(sdk.error) and "policy never" in refused
    assert re.fullmatch(sdk.printed, more)
    seen = b"".join(f"{dict(each.query)}".encode() + each.body for each in providers.arrivals).replace(
        b"%40", b"@"
    )
    assert [seen.count(str(each).encode()) for each in sdk.people[:2]] == [1, 1]
    assert await gateway.metric("sendgate_requests_total", status="deferred") >= 1
    assert BOT.partition(":")[2] not in "".join(gateway.output)
