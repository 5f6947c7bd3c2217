from urllib.parse import parse_qsl, urlencode

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twilio.request_validator import RequestValidator
from urllib3 import encode_multipart_formdata

from gateway.providers.base import OPT_OUT, Outcome, Settings, Unsent
from gateway.providers.facts import Consent, Replied
from gateway.providers.twilio import Twilio, webhooks
from gateway.wire import json_response
from tests.providers.samples import ACCOUNT, CONTACT, FORM, LINE, MESSAGES, NOW, form_request, request

adapter = Twilio(Settings())
SERVICE = "MG" + "0f" * 16
URL = "https://gate.example/_sendgate/webhooks/sms?a=1"
INBOUND = {"MessageSid": "SM1", "AccountSid": ACCOUNT, "From": CONTACT, "To": LINE, "Body": "é +&="}


def send(**fields):
    return adapter.read(form_request(MESSAGES, {"To": CONTACT} | fields))


def webhook(**fields):
    return adapter.read_webhook(form_request("/", INBOUND | fields))


@pytest.mark.parametrize(
    ("text", "segments"),
    [
        ("a" * 160, 1),
        ("a" * 161, 2),
        ("é" * 306, 2),
        ("€" * 81, 2),
        ("a" * 152 + "€" + "a" * 152, 3),
        ("я" * 70, 1),
        ("я" * 71, 2),
        ("😀" * 36, 2),
        ("я" * 1600, 24),
    ],
    ids=range(9),
)
def test_an_sms_weighs_its_segments(text, segments):
    assert send(Body=text).weight == segments


def test_whatsapp_is_the_same_person_on_another_channel():
    call = send(To=f"whatsapp:{CONTACT}", From=f"whatsapp:{LINE}", Body="a" * 500)
    assert (call.recipients, call.line, call.channel, call.weight) == ([CONTACT], LINE, "whatsapp", 1)


def test_a_reply_reaches_the_line_of_a_send_by_number_or_by_service():
    lines = {send(MessagingServiceSid=SERVICE).line, send(MessagingServiceSid=SERVICE, From=LINE).line}
    assert (
        {fact.line for fact in webhook(MessagingServiceSid=SERVICE).facts} == lines == {SERVICE.lower(), LINE}
    )
    assert not send(MessagingServiceSid=SERVICE).takes_line


def test_an_opt_out_is_learnt_from_an_answer_or_a_status_callback():
    stop = Consent(CONTACT, True, channel="sms", lines=(LINE,))
    reply = adapter.judge(send(From=LINE), json_response(400, {"code": 21610}))
    assert (reply.outcome, reply.facts) == (Outcome.NOT_SENT, [stop])
    assert webhook(MessageStatus="failed", ErrorCode="21610", To=CONTACT, From=LINE).facts == [stop]


@pytest.mark.parametrize(
    ("fields", "consent"),
    [
        ({"Body": "Stop"}, [True]),
        ({"Body": "YES"}, [False]),
        ({"Body": "arrêt", "OptOutType": "STOP"}, [True]),
        ({"Body": "stop", "OptOutType": "HELP"}, []),
    ],
)
def test_twilios_own_verdict_outranks_keywords(fields, consent):
    event = webhook(**fields)
    assert event.facts == [
        Replied(CONTACT, LINE, channel="sms"),
        *(Consent(CONTACT, each, channel="sms", lines=(LINE,)) for each in consent),
    ]
    assert event.account == send().account


def test_status_callbacks_are_distinct_events_and_no_reply():
    sent, delivered = (webhook(MessageStatus=status) for status in ("sent", "delivered"))
    assert sent.id != delivered.id
    assert not sent.facts


@pytest.mark.parametrize(("status", "answer"), [("cancelled", 200), ("sending", 400)])
def test_a_cancel_succeeds_only_if_the_message_was_stopped(status, answer):
    path = MESSAGES.replace(".json", "/SM1.json")
    call = adapter.read(form_request(path, {"Status": "canceled"}))
    assert adapter.viewed(call, Unsent(call.reference, status, NOW, [CONTACT], LINE)).status == answer
    assert adapter.read(form_request(path, {"Body": ""})).operation == "other"


@pytest.mark.parametrize("algorithm", ["HMAC_SHA1", "HMAC_SHA256"])
@pytest.mark.parametrize(
    ("token", "url", "fields", "verdict"),
    [
        ("s", URL, INBOUND, True),
        ("s", URL.replace(".example", ".example:443"), INBOUND, True),
        ("other", URL, INBOUND, False),
        ("s", URL + "0", INBOUND, False),
        ("s", URL, INBOUND | {"Body": "stop"}, False),
    ],
)
def test_the_signature_check_agrees_with_twilios_validator(algorithm, token, url, fields, verdict):
    signature = RequestValidator(token).compute_signature(url, fields, algorithm)
    headers = {
        "X-Twilio-Signature": signature,
        "X-Twilio-Webhooks-Signature-Settings": f"key=k,algorithm={algorithm}",
    }
    assert adapter.authenticate(form_request("/", INBOUND, headers), "s", URL, NOW) is verdict
    assert RequestValidator("s").validate(URL, INBOUND, signature, algorithm) is verdict


def test_a_json_body_is_trusted_only_through_its_hash_in_the_url():
    validator = RequestValidator("s")

    def verdict(url, body):
        headers = {"X-Twilio-Signature": validator.compute_signature(url, {})}
        return adapter.authenticate(request("/", body, headers=headers), "s", url, NOW)

    hashed = f"{URL}&bodySHA256={validator.compute_hash('{}')}"
    assert [verdict(hashed, b"{}"), verdict(hashed, b"[]"), verdict(URL, b"{}")] == [True, False, False]


@pytest.mark.parametrize(
    ("fields", "weight"),
    [
        ({"Body": "a" * 1600, "SendAsMms": "true"}, 1),
        ({"Body": "a" * 1600, "SendAsMms": "false"}, 11),
        ({"Body": "a" * 1600, "MediaUrl": "https://a.example/b.png"}, 1),
        ({"Body": "a" * 1600, "To": f"rcs:{CONTACT}"}, 1),
        ({"Body": "“" + "a" * 150 + "”…"}, 3),
        ({"Body": "“" + "a" * 150 + "”…", "SmartEncoded": "true"}, 1),
        ({"Body": "“" + "a" * 150 + "”я", "SmartEncoded": "true"}, 3),
        ({"ContentSid": "HX1"}, 1),
        ({"ContentSid": "HX1", "ContentVariables": '{"1": "%s"}' % ("a" * 200)}, 3),
        ({"Body": "a" * 5000}, 11),
        ({"Body": ["a", "a" * 161]}, 2),
    ],
    ids=range(11),
)
def test_a_message_weighs_what_twilio_would_send(fields, weight):
    assert send(**fields).weight == weight


def test_send_at_is_a_schedule_only_with_its_type_and_a_service():
    whole = {"SendAt": "2027-01-15T08:00:00Z", "ScheduleType": "fixed", "MessagingServiceSid": SERVICE}
    assert send(**whole).send_at == NOW
    assert [send(**whole | {name: ""}, From=LINE).send_at for name in whole] == [None] * 3


@settings(max_examples=60)
@given(st.text(), st.booleans())
def test_edits_leave_the_other_fields_as_an_ordinary_parser_reads_them(message, is_multipart):
    kept = [
        ("To", CONTACT),
        ("Body", message),
        ("MediaUrl", "a"),
        ("MediaUrl", "b"),
        ("MessagingServiceSid", SERVICE),
    ]
    fields = [("SendAt", "2027-01-15T08:00:00Z"), ("ValidityPeriod", "60"), *kept, ("ScheduleType", "fixed")]
    body, kind = encode_multipart_formdata(fields) if is_multipart else (urlencode(fields).encode(), FORM)
    call = adapter.read(request(MESSAGES, body, headers={"Content-Type": kind}))
    edited = adapter.with_lifetime(adapter.read(adapter.without_schedule(call)), 9_999)
    assert (call.body["Body"], edited.headers["Content-Type"]) == (message, FORM)
    assert parse_qsl(edited.body.decode(), keep_blank_values=True) == [*kept, ("ValidityPeriod", "9")]


def test_a_script_may_leave_its_text_unescaped_and_in_latin_1():
    call = adapter.read(
        request(MESSAGES, b"To=+14155550123&Body=caf\xe9 100%", headers={"Content-Type": FORM})
    )
    assert call.recipients == [CONTACT]
    assert b"Body=caf%E9 100%" in adapter.with_line(call, LINE).body


@pytest.mark.parametrize("suffix", ["", ".Xml", ".csv", ".json"])
def test_the_gateways_own_answers_can_be_read_in_each_format(suffix):
    path = MESSAGES.replace(".json", suffix)
    call = adapter.read(form_request(path, {"To": CONTACT, "Body": '<a>, "b"\n& \x01'}))
    accepted, refusal = adapter.accepted(call, "SM1", NOW), adapter.refusal(call, 403, "no", None, OPT_OUT)
    kind = {".csv": "text/csv", ".json": "application/json"}.get(suffix, "application/xml")
    assert accepted.headers["Content-Type"] == refusal.headers["Content-Type"] == kind
    assert adapter.judge(call, accepted).provider_id == "SM1"
    assert adapter.judge(call, refusal).facts == [Consent(CONTACT, True, channel="sms")]
    assert adapter.read(request(path.replace("Messages", "Messages/SM1"), method="GET")).reference == "SM1"


@pytest.mark.parametrize(
    ("fields", "consent"),
    [
        ({"Body": "Yes", "To": "+18885550100"}, []),
        ({"Body": "Yes", "To": "+18885550100", "OptOutType": "START"}, []),
        ({"Body": "unstop", "To": "+18885550100", "OptOutType": "START"}, [False]),
        ({"Body": "Yes", "To": "12345"}, []),
        ({"Body": "Yes", "From": f"whatsapp:{CONTACT}"}, []),
        ({"Body": "Cancel", "ButtonText": "Cancel"}, []),
        ({"Body": "end", "ListId": "end"}, []),
        ({"Body": "Stop", "ButtonPayload": "1", "OptOutType": "STOP"}, [True]),
        ({"MessageStatus": "failed", "ErrorCode": "63014"}, [True]),
    ],
)
def test_only_what_twilio_would_heed_is_a_keyword(fields, consent):
    assert [fact.opted_out for fact in webhook(**fields).facts if isinstance(fact, Consent)] == consent


def is_authentic(*, signed, received):
    url, fields = "https://gateway.example/hook?", {"Body": "STOP"}
    signature = RequestValidator("token").compute_signature(url + signed, fields)
    webhook = form_request("/hook", fields, {"X-Twilio-Signature": signature})
    return webhooks.authenticate(webhook, "token", url + received)


@pytest.mark.parametrize(
    ("signed", "received"),
    [
        ("name=O'Hara", "name=O%27Hara"),
        ("user=ann@example.com", "user=ann%40example.com"),
        ("at=12:30", "at=12%3a30"),
        ("From=whatsapp:%2B14155550123", "From=whatsapp%3A%2B14155550123"),
        ("user=o'hara@example.com", "user=o%27hara%40example.com"),
        ("user=o'hara%40example.com", "user=o%27hara%40example.com"),
        ("back=https:%2F%2Fapp.example", "back=https%3A%2F%2Fapp.example"),
        ("back=https://app.example/a,b", "back=https%3A%2F%2Fapp.example%2Fa%2Cb"),
    ],
)
def test_punctuation_that_arrives_escaped_may_be_signed_either_way(signed, received):
    assert is_authentic(signed=signed, received=received)
    assert is_authentic(signed=received, received=received)


@pytest.mark.parametrize(
    ("signed", "received"),
    [
        ("name=O'Hara", "name=OHara"),
        ("a=1&b=2", "a=1%26b=2"),
        ("a=1;b=2", "a=1%3Bb=2"),
        ("a=1", "a%3D1"),
        ("a=1+2", "a=1%2B2"),
        ("a=%40", "a=%2540"),
    ],
)
def test_a_query_that_means_something_else_is_not_signed(signed, received):
    assert not is_authentic(signed=signed, received=received)
