"""Requests to build tests from, and one plain send for each provider."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlencode

from gateway.config import load, parse
from gateway.providers import adapter_for
from gateway.providers.base import Settings
from gateway.wire import Headers, Request

APP = "5eb5a37e-b458-11e3-ac11-000c2940e62c"
KEY = "0b9f6c1e-3d52-4a7b-8c11-7e5d2f90a4b3"
ACCOUNT = "AC" + "ab12" * 8
MESSAGES = f"/2010-04-01/Accounts/{ACCOUNT}/Messages.json"
CONTACT = "+14155550123"
LINE = "+14155550100"
TEXT = "a private sentence"
NOW = 1_800_000_000_000
FORM = "application/x-www-form-urlencoded"
EMAIL_EXAMPLE = Path(__file__).parents[2] / "policies/examples/email-api.yaml"


def request(target, body=b"", method="POST", headers=None):
    path, _, query = target.partition("?")
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    return Request(
        method, path, query, Headers({"Content-Type": "application/json"} | (headers or {})), content
    )


def form_request(target, fields, headers=None):
    return request(
        target, urlencode(fields, doseq=True).encode(), headers={"Content-Type": FORM} | (headers or {})
    )


def described(generic):
    """The settings of a generic upstream with this description, in YAML's flow style."""
    text = (
        f"version: 1\nupstreams:\n  u: {{provider: generic, url: 'http://127.0.0.1:9', generic: {generic}}}"
    )
    return parse(text, Path("sendgate.yaml"), {}).upstreams["u"].settings


def shipped(provider):
    text = f"version: 1\nupstreams: {{u: {{provider: {provider}}}}}"
    return parse(text, Path("sendgate.yaml"), {}).upstreams["u"].settings


@dataclass
class Sample:
    """What the conformance suite needs to know of a provider."""

    provider: str
    path: str
    body: dict
    recipient_field: str
    recipients: list[str]
    success: dict  # the provider's answer, naming the message "m1"
    view_path: str  # with {} for a message's id; empty if the provider has no such call
    routes: list[str]  # "METHOD /path", to throw bad input at
    fields: str  # the names that the adapter reads in requests and webhooks, with spaces between
    is_form: bool = False
    takes_lists: bool = False  # its form names several recipients by repeating the field
    takes_query: bool = False  # the provider reads the recipient in the query string too
    success_headers: dict = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)

    def adapter(self):
        return adapter_for(self.provider)(self.settings)

    def send(self, target=None, body=None):
        build = form_request if self.is_form else request
        return build(target or self.path, self.body if body is None else body)


SAMPLES = [
    Sample(
        "onesignal",
        "/notifications",
        {"app_id": APP, "include_phone_numbers": [CONTACT], "contents": {"en": TEXT}},
        "include_phone_numbers",
        [CONTACT],
        {"id": "m1"},
        f"/notifications/{{}}?app_id={APP}",
        [
            "POST /notifications/count-unsaved",
            f"POST /apps/{APP}/custom_events",
            f"POST /apps/{APP}/users",
            f"POST /apps/{APP}/activities/activity/Score",
            f"PATCH /apps/{APP}/subscriptions/{KEY}",
            f"DELETE /notifications/{KEY}",
        ],
        "app_id include_aliases external_id include_subscription_ids email_to email_bcc included_segments "
        "filters target_channel send_after idempotency_key name events identity properties tags "
        "subscriptions subscription token type enabled",
    ),
    Sample(
        "sendblue",
        "/api/send-message",
        {"number": CONTACT, "from_number": LINE, "content": TEXT},
        "number",
        [CONTACT],
        {"message_handle": "m1", "status": "QUEUED"},
        "/api/status?handle={}",
        [
            "POST /api/send-group-message",
            "POST /api/messages/m1/update-app-card",
            "POST /api/v2/contacts/opt-out",
            "PUT /api/v2/contacts/%2B14155550123",
            "GET /api/evaluate-service",
        ],
        "number numbers from_number group_id opted_out opt_out content status is_outbound date_sent "
        "error_code error_key message_handle",
    ),
    Sample(
        "customerio",
        "/v1/send/sms",
        {"to": CONTACT, "identifiers": {"id": 7}, "transactional_message_id": 3, "body": TEXT},
        "to",
        [CONTACT],
        {"delivery_id": "m1", "queued_at": 1},
        "/v1/messages/{}",
        [
            "POST /v1/send/email",
            "POST /v1/campaigns/4/triggers",
            "POST /v1/newsletters/4/schedule",
            "POST /v1/newsletters",
            "POST /v1/newsletters/4/send",
            "POST /v1/newsletters/4/triggers",
            "POST /api/v1/customers/7/events",
            "POST /api/v2/entity",
            "POST /api/v2/batch",
            "POST /v1/track",
            "POST /v1/batch",
        ],
        "to cc identifiers id email ids emails per_user_data recipients send_at scheduled_at data "
        "timestamp object_type metric send_now expires_after name batch type action attributes userId "
        "anonymousId event messageId traits unsubscribed",
    ),
    Sample(
        "twilio",
        MESSAGES,
        {"To": CONTACT, "From": LINE, "Body": TEXT},
        "To",
        [CONTACT],
        {"sid": "m1", "status": "queued", "error_code": None},
        MESSAGES.replace(".json", "/{}.json"),
        ["POST " + MESSAGES.replace(".json", "/SM1.json")],
        "To From Body MessagingServiceSid MediaUrl SendAt Status MessageSid OptOutType code",
        is_form=True,
    ),
    Sample(
        "generic",
        "/emails",
        {"to": "Ann <Ann@example.com>", "from": "shop@example.com", "text": TEXT},
        "to",
        ["ann@example.com"],
        {"id": "m1"},
        "/emails/{}",
        ["GET /emails/m1"],
        "to cc bcc from tags name value type data created_at",
        settings=load(EMAIL_EXAMPLE, {}, offline=True).upstreams["email"].settings,
    ),
    Sample(
        "generic",
        "/sms",
        {"to": CONTACT, "from": LINE, "text": TEXT},
        "to",
        [CONTACT],
        {"id": "m1"},
        "/sms?id={}",
        ["POST /push/app"],
        "to from key at list audience ids events id",
        is_form=True,
        takes_lists=True,
        settings=described("""{
          routes: {
            POST /sms: {operation: send, recipients: body.to, line: body.from, send_at: body.at,
                        audience: body.list, idempotency: {field: key, lasts: 1h}},
            "POST /push/{app}": {operation: send, recipients: body.audience.ids, fields: {app: path.app}},
            GET /sms: {operation: view, message: query.id}},
          webhook: {events: body.events, id: body.id, at: body.at, contact: body.from, replied_when: body.to}}"""),
    ),
]

EMAIL = "ann@example.com"
SAMPLES += [
    Sample(
        "resend",
        "/emails",
        {"to": [EMAIL], "from": "shop@example.com", "text": TEXT},
        "to",
        [EMAIL],
        {"id": "m1"},
        "/emails/{}",
        ["POST /emails/batch", "POST /broadcasts", "POST /broadcasts/7/send", "POST /events/send"],
        "to cc tags name value scheduled_at send segment_id email event type data created_at unsubscribed",
        settings=shipped("resend"),
    ),
    Sample(
        "sendgrid",
        "/v3/mail/send",
        {"personalizations": [{"to": [{"email": EMAIL}]}], "content": [{"value": TEXT}]},
        "personalizations",
        [EMAIL],
        {},
        "",
        ["PUT /v3/marketing/singlesends/7/schedule", "POST /v3/asm/suppressions/global"],
        "personalizations to cc email send_at categories mail_settings recipient_emails event sg_message_id",
        success_headers={"X-Message-Id": "m1"},
        settings=shipped("sendgrid"),
    ),
    Sample(
        "postmark",
        "/email",
        {"To": EMAIL, "TextBody": TEXT},
        "To",
        [EMAIL],
        {"MessageID": "m1", "ErrorCode": 0},
        "/messages/outbound/{}/details",
        ["POST /email/batch", "POST /email/batchWithTemplates", "POST /email/bulk"],
        "To Cc to Messages Tag ErrorCode RecordType Recipient MessageID Type",
        settings=shipped("postmark"),
    ),
    Sample(
        "mailgun",
        "/v3/shop.example/messages",
        {"to": EMAIL, "text": TEXT},
        "to",
        [EMAIL],
        {"id": "<m1>"},
        "",
        ["POST /v3/shop.example/messages.mime", "DELETE /v3/shop.example/unsubscribes/a@b.example"],
        "to cc o:deliverytime o:tag id message signature event-data event recipient",
        is_form=True,
        takes_lists=True,
        takes_query=True,
        settings=shipped("mailgun"),
    ),
    Sample(
        "expo",
        "/--/api/v2/push/send",
        {"to": ["ExponentPushToken[a]"], "body": TEXT},
        "to",
        ["id:ExponentPushToken[a]"],
        {"data": [{"status": "ok", "id": "m1"}]},
        "",
        ["POST /--/api/v2/push/getReceipts"],
        "to ttl data status id errors code",
        settings=shipped("expo"),
    ),
    Sample(
        "slack",
        "/api/chat.postMessage",
        {"channel": "C1", "text": TEXT},
        "channel",
        ["id:C1"],
        {"ok": True, "ts": "m1"},
        "",
        [
            "POST /api/chat.scheduleMessage",
            "POST /api/files.upload",
            "POST /api/chat.update",
            "POST /services/T/B/x",
        ],
        "channel channels channel_id ts post_at ok error type event user",
        takes_query=True,
        settings=shipped("slack"),
    ),
    Sample(
        "telegram",
        "/bot1:23/sendMessage",
        {"chat_id": 7, "text": TEXT},
        "chat_id",
        ["id:7"],
        {"ok": True, "result": {"message_id": "m1"}},
        "",
        [
            "POST /bot1:23/sendPhoto",
            "POST /bot1:23/sendMediaGroup",
            "POST /bot1:23/sendGift",
            "GET /bot1:23/getMe",
        ],
        "chat_id user_id ok result parameters retry_after message chat id date",
        takes_query=True,
        settings=shipped("telegram"),
    ),
    Sample(
        "whatsapp",
        "/v23.0/106540352242922/messages",
        {"to": CONTACT[1:], "text": {"body": TEXT}},
        "to",
        [CONTACT],
        {"messages": [{"id": "m1"}]},
        "",
        ["POST /v23.0/106540352242922/marketing_messages"],
        "to recipient recipient_type status type template error code entry changes value messages from",
        settings=shipped("whatsapp"),
    ),
]
