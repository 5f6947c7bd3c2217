import hmac
import json

import pytest

from gateway.providers.base import Settings
from gateway.providers.customerio import CustomerIo
from gateway.providers.facts import Consent, Replied
from gateway.wire import Unreadable
from tests.providers.samples import CONTACT, KEY, LINE, NOW, request

adapter = CustomerIo(Settings())
ULID = "01ARZ3NDEKTSV4RRFFQ69G5FAV"


def unsubscribe(address, opted_out, channel=""):
    return Consent(address, opted_out, 5000, channel, is_unsubscribe=True)


def send(channel, **fields):
    return adapter.read(request(f"/v1/send/{channel}", {"identifiers": {"id": 7}} | fields))


@pytest.mark.parametrize(
    ("channel", "fields", "recipients", "known_as"),
    [
        ("email", {"to": '"Lee, A" <A@b.example>'}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": "a@b.example", "identifiers": {"email": "A@b.example"}}, ["a@b.example"], ""),
        ("email", {"to": "a@b.example", "bcc": "c@b.example"}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": "a@b.example", "cc": "c@b.example"}, ["a@b.example", "c@b.example"], ""),
        ("email", {"to": "{{customer.email}}"}, ["customer_id:7"], ""),
        ("email", {"to": "{{ customer.work_email | default: customer.email }}"}, ["customer_id:7"], ""),
        ("email", {"to": '{{ customer.alias | default: "x@b.example" }}'}, ["customer_id:7"], ""),
        ("email", {"to": "{% if a %}a@b.example{% else %}c@b.example{% endif %}"}, ["customer_id:7"], ""),
        ("email", {"to": "{{ customer.id }}@b.example"}, ["customer_id:7"], ""),
        ("email", {"to": "{{customer.email}}, c@b.example"}, ["customer_id:7", "c@b.example"], ""),
        ("email", {"to": "{{ customer.name }} <a@b.example>"}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": "Lee, Ann <a@b.example>"}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": "c@b.example <a@b.example>"}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": r'"A \"<c@b.example>\"" <a@b.example>'}, ["a@b.example"], "customer_id:7"),
        ("email", {"to": "a@b.example (Ann); c@b.example"}, ["a@b.example", "c@b.example"], ""),
        ("email", {"to": "nobody"}, ["customer_id:7"], ""),
        ("email", {"To": "a@b.example"}, ["a@b.example"], "customer_id:7"),
        ("sms", {"to": "{% if a %}{{ customer.phone }}{% endif %}"}, ["customer_id:7"], ""),
        ("sms", {"identifiers": {"phone": "(415) 555-0123"}}, [CONTACT], ""),
        ("sms", {"to": "(415) 555-0123", "identifiers": {"cio_id": "c"}}, [CONTACT], "cio_id:c"),
        ("push", {"to": "last_used"}, ["customer_id:7"], ""),
        ("novelty", {}, ["customer_id:7"], ""),
    ],
)
def test_a_send_is_for_its_addresses_or_else_its_identifier(channel, fields, recipients, known_as):
    call = send(channel, **fields)
    assert (call.operation, call.recipients, call.known_as) == ("send", recipients, known_as)


def test_a_transactional_send_names_its_class_campaign_and_time():
    call = send("push", transactional_message_id="Reset", send_at=5, send_to_unsubscribed=True)
    assert (call.fields["class"], call.campaign) == ("transactional", "reset")
    assert (call.send_at, call.reaches_opted_out) == (5000, True)


@pytest.mark.parametrize(
    "channel", ["email", "push", "sms", "whatsapp", "in_app", "inbox_message", "novelty"]
)
def test_unless_a_send_says_only_its_template_knows_whether_it_reaches_the_unsubscribed(channel):
    in_app = channel in ("in_app", "inbox_message")
    assert send(channel).reaches_opted_out is (True if in_app else None)
    assert send(channel, send_to_unsubscribed=False).reaches_opted_out is in_app


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"to": "a@b.example", "TO": "c@b.example"}, "spelled"),
        ({"to": ",".join(f"{n}@b.example" for n in range(16))}, "at most 15"),
        ({"identifiers": {}}, "identifiers"),
        ({"send_at": NOW}, "in seconds"),
    ],
)
def test_a_send_that_cannot_be_counted_is_refused(fields, reason):
    with pytest.raises(Unreadable, match=reason):
        send("email", **fields)


@pytest.mark.parametrize("path", ["/v1/campaigns/4/triggers", "/v1/api/campaigns/4/triggers"])
def test_a_broadcast_to_named_people_can_be_trimmed(path):
    call = adapter.read(request(path, {"ids": [1, 2], "per_user_data": [{"email": "A@b.example"}]}))
    assert (call.recipients, call.campaign) == (["customer_id:1", "customer_id:2", "a@b.example"], "4")
    assert json.loads(adapter.with_recipients(call, {"customer_id:2"}, keep_key=True).body) == {"ids": [2]}


@pytest.mark.parametrize("body", [b"", {"ids": []}, {"ids": [1], "recipients": {"segment": {"id": 2}}}])
def test_any_other_broadcast_has_an_audience(body):
    call = adapter.read(request("/v1/campaigns/4/triggers", body))
    assert call.audience
    assert not call.trimmable


def test_a_kept_broadcast_has_an_integer_id_that_javascript_can_hold():
    call = adapter.read(request("/v1/campaigns/4/triggers", {}))
    assert 2**52 <= adapter.accepted(call, adapter.public_id(call, KEY), NOW).json()["id"] < 2**53


@pytest.mark.parametrize(
    ("own", "key"), [({}, "0BKXP1WFAJ99XRR4BYBMQS195K"), ({"id": ULID}, ULID), ({"id": "order-1"}, "")]
)
def test_an_event_is_repeatable_only_under_a_ulid(own, key):
    call = adapter.read(request("/api/v1/customers/a%2Fb/events", {"name": "paid"} | own))
    assert (call.operation, call.recipients, bool(call.dedupes_for)) == (
        "event",
        ["customer_id:a/b"],
        bool(key),
    )
    assert adapter.read(adapter.with_key(call, KEY)).key == key


def test_the_rest_of_the_track_api_is_apart_from_the_app_api():
    assert adapter.read(request("/api/v2/batch", {})).operation == "track"


@pytest.mark.parametrize(
    ("subject", "metric", "data", "facts"),
    [
        (
            "customer",
            "unsubscribed",
            {"identifiers": {"id": 7, "email": "A@b.example"}},
            [unsubscribe("customer_id:7", True), unsubscribe("a@b.example", True)],
        ),
        ("customer", "subscribed", {"customer_id": "7"}, [unsubscribe("customer_id:7", False)]),
        (
            "sms",
            "replied",
            {"recipient": CONTACT, "content": "STOP"},
            [Replied(CONTACT, "", 5000, "sms"), Consent(CONTACT, True, 5000, "sms")],
        ),
        (
            "sms",
            "replied",
            {"recipient": CONTACT, "to": LINE, "inbound_event_id": "i"},
            [Replied(CONTACT, "", 5000, "sms"), Replied(CONTACT, LINE, 5000, "sms")],
        ),
        ("email", "spammed", {"recipient": "a@b.example"}, [unsubscribe("a@b.example", True, "email")]),
        ("email", "delivered", {"recipient": "a@b.example"}, []),
    ],
)
def test_webhooks_report_consent_and_replies(subject, metric, data, facts):
    body = {"event_id": "e", "object_type": subject, "metric": metric, "timestamp": 5, "data": data}
    event = adapter.read_webhook(request("/", body))
    assert (event.id, event.facts) == ("e", facts)


@pytest.mark.parametrize(
    ("body", "timestamp", "verdict"), [(b"{}", "5", True), (b"[]", "5", False), (b"{}", "6", False)]
)
def test_the_signature_covers_the_body_and_the_timestamp(body, timestamp, verdict):
    headers = {
        "X-CIO-Signature": hmac.new(b"s", b"v0:5:{}", "sha256").hexdigest(),
        "X-CIO-Timestamp": timestamp,
    }
    assert adapter.authenticate(request("/", body, headers=headers), "s", "", NOW) is verdict
